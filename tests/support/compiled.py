"""An exported controller, compiled with all warnings on and called as firmware would call it."""

import ctypes
import tempfile
from pathlib import Path

import numpy as np

from fmu_tools.toolchain import compile_library, library_suffix

WARNINGS = ("-Wall", "-Wextra", "-Wpedantic", "-Wshadow", "-Wconversion", "-Werror")
_CALLER = """#include "{header}"
const int agents = PASSIVENET_AGENTS;
const double period = PASSIVENET_PERIOD, delay = PASSIVENET_DELAY;
static passivenet_state state;
void init(void) {{ passivenet_init(&state); }}
int step(const double *y, double *u) {{ return passivenet_step(&state, y, u); }}
#ifdef PASSIVENET_PORTS
const int ports = PASSIVENET_PORTS;
int offset(int agent, const double *y) {{ return passivenet_set_formation(&state, agent, y); }}
#else
const int ports = 1;
int offset(int agent, const double *y) {{ return passivenet_set_formation(&state, agent, *y); }}
#endif
int cut(int edge, int on) {{ return passivenet_set_cut(&state, edge, on); }}
"""


class Compiled:
    """`agents`, `ports`, `period` and `delay` are the header's. The C itself delays nothing.

    Outputs may be flat or have a row for each agent. Inputs come back in the same shape.
    """

    def __init__(self, source):
        source = Path(source)
        # A folder of its own, since a library is loaded only once under one path.
        folder = Path(tempfile.mkdtemp(dir=source.parent))
        caller, library = folder / "caller.c", folder / f"controller{library_suffix()}"
        caller.write_text(_CALLER.format(header=source.with_suffix(".h").name), encoding="utf-8")
        flags = ["-std=c99", *WARNINGS]
        compile_library([source, caller], library, include_dirs=[source.parent], flags=flags)
        self._library = ctypes.CDLL(str(library))
        self._library.step.argtypes = [np.ctypeslib.ndpointer(np.float64, flags="C")] * 2
        self.agents = ctypes.c_int.in_dll(self._library, "agents").value
        self.ports = ctypes.c_int.in_dll(self._library, "ports").value
        self.period = ctypes.c_double.in_dll(self._library, "period").value
        self.delay = ctypes.c_double.in_dll(self._library, "delay").value
        self.init()

    def init(self):
        self._library.init()

    def set_formation(self, agent, offset):
        return self._library.offset(agent, (ctypes.c_double * self.ports)(*np.ravel(offset)))

    def set_cut(self, edge, cut):
        return self._library.cut(edge, int(cut))

    def try_step(self, outputs):
        """The status and the inputs."""
        outputs = np.array(outputs, dtype=np.float64, order="C")
        inputs = np.full_like(outputs, np.nan)
        assert outputs.size == self.agents * self.ports
        return self._library.step(outputs, inputs), inputs

    def step(self, outputs):
        status, inputs = self.try_step(outputs)
        assert status == 0, f"the controller refused {outputs}"
        return inputs
