"""One learned policy for every network."""
