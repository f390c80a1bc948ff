"""Export Modelica classes as FMUs: with the built-in exporter, or with OpenModelica."""

from fmu_tools.export.build import Build, build_fmu

__all__ = ["Build", "build_fmu"]
