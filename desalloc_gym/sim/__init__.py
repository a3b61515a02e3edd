"""The simulator: input streams, the compiled kernel and the record of an interval."""
