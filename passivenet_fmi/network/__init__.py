"""Graphs, formations, edge controllers and steady-state problems: pure mathematics."""
