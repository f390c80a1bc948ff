"""Experiments on single agents, and the store that keeps their results."""
