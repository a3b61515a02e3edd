"""A log as a scenario, and its check against the log.

A log is a sample of a world, taken through a window and a clock. The scenario keeps the log's own jobs, and puts back
what the window and the clock hid.
"""
