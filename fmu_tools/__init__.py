"""Open, build and run FMUs. Nothing here knows of networks or gains."""

from typing import TYPE_CHECKING

from fmu_tools.lazy import lazy_names

__all__ = [
    "Build",
    "FmuError",
    "InputError",
    "Inspection",
    "PassivenetError",
    "RunError",
    "build_fmu",
    "inspect_fmu",
]

if TYPE_CHECKING:
    from fmu_tools.errors import FmuError, InputError, PassivenetError, RunError
    from fmu_tools.export import Build, build_fmu
    from fmu_tools.inspection import Inspection, inspect_fmu
else:
    __getattr__, __dir__ = lazy_names(
        globals(),
        {
            "fmu_tools.errors": ["FmuError", "InputError", "PassivenetError", "RunError"],
            "fmu_tools.export": ["Build", "build_fmu"],
            "fmu_tools.inspection": ["Inspection", "inspect_fmu"],
        },
    )
