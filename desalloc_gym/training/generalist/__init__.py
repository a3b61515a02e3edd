"""Training the generalist."""
