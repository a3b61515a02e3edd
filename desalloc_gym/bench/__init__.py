"""Evaluating agents on paired seeds, and ranking them."""
