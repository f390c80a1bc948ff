"""The whole job, from a network or a scenario to its result."""
