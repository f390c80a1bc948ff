"""A finished run as an SSP archive: the agents, their parameters and one coupling FMU."""

from passivenet_fmi.report.ssp.export import export_ssp

__all__ = ["export_ssp"]
