# The public names. Each is imported on first use, so that commands start at once.
from .errors import FmuError as FmuError
from .errors import InputError as InputError
from .errors import PassivenetError as PassivenetError
from .errors import RunError as RunError
from .export import Build as Build
from .export import build_fmu as build_fmu
from .inspection import Inspection as Inspection
from .inspection import inspect_fmu as inspect_fmu
