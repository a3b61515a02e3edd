"""Reading users' logs into arrays."""
