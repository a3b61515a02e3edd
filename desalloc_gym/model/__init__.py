"""Scenarios: the network, its probability laws and the allocations it admits."""
