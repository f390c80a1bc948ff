"""A finished run for other tools: the controller as C or as an FMU, and the network as SSP."""
