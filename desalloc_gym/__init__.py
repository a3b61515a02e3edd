"""Gymnasium environments for resource allocation in queueing networks."""
