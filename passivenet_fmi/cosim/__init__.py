"""The co-simulation master, and the test of whether a loop has settled."""
