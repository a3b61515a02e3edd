"""`adaptive`: our own controller, which tracks the traffic and plans on what it believes."""
