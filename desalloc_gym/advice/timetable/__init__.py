"""Staffing by the time of day or of the week."""
