"""Methods that size the stations of a loss network."""
