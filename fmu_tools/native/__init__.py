"""Calls into an FMU's own code. Only a supervised child process may make them."""
