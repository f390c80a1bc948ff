"""The black box: start it, hold an input for a step, read the output."""
