"""The compiled dynamics, and the arrays that they work on."""
