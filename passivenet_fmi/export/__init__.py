"""A finished run for other tools: an SSP archive, with the edges as one coupling FMU."""
