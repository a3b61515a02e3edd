"""One file per command of `desalloc`."""
