"""Advice from an event log, in which jobs go from station to station."""
