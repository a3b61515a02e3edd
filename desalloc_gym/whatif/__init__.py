"""How other allocations would have done, from the record of an interval alone."""
