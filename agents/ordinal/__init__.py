"""Controllers that compare what-if estimates and move toward the better allocation."""
