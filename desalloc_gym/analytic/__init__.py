"""Closed forms, Markov chains and the best allocation of a regime."""
