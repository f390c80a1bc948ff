"""The errors of `fmu_tools`, as this package's own: its stub may name only modules within it."""

from fmu_tools.errors import FmuError, InputError, PassivenetError, RunError

__all__ = ["FmuError", "InputError", "PassivenetError", "RunError"]
