"""Keep apart the modules of FMUs that are written in Python, and run in this interpreter.

Two such FMUs often have a module of the same name. The second would get the first one's model.
"""

import functools
import sys
from pathlib import Path
from types import ModuleType

_set_aside: dict[Path, dict[str, ModuleType]] = {}
_active: Path | None = None


def activate(resources: Path) -> None:
    """Let imports find the modules in `resources`, and none of another FMU's."""
    global _active
    if resources == _active or not _has_modules(resources):
        return
    if _active is not None:
        names = [name for name, module in list(sys.modules.items()) if _is_in(module, _active)]
        _set_aside[_active] = {name: sys.modules.pop(name) for name in names}
        sys.path[:] = [entry for entry in sys.path if not Path(entry).is_relative_to(_active)]
    sys.modules.update(_set_aside.pop(resources, {}))
    _active = resources


@functools.cache
def _has_modules(resources: Path) -> bool:
    return any(resources.glob("*.py"))


def _is_in(module: ModuleType, folder: Path) -> bool:
    file = getattr(module, "__dict__", {}).get("__file__")
    return isinstance(file, str) and str(folder) in file
