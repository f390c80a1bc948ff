"""Export Modelica text, and drive the FMU through FMPy alone."""

import tempfile
from contextlib import contextmanager
from ctypes import byref
from pathlib import Path

import fmpy
import numpy as np
from fmpy import fmi2
from fmpy.logging import addLoggerProxy
from fmpy.simulation import instantiate_fmu

from fmu_tools.export import build_fmu

_PRINT = fmi2.fmi2CallbackLoggerTYPE(fmi2.printLogMessage)


def export(text, model="M", **options):
    """Return the path of the FMU that the built-in exporter makes of `text`."""
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder) / "Model.mo"
        source.write_text(text, encoding="utf-8")
        return str(build_fmu(model, source=source, backend="builtin", **options).path)


def simulate(fmu, outputs, *, stop=5.0, step=1.0, **values):
    return fmpy.simulate_fmu(
        str(fmu), stop_time=stop, output_interval=step, output=list(outputs), start_values=values
    )


def variables(fmu):
    return {v.name: v for v in fmpy.read_model_description(str(fmu)).modelVariables}


class Driven:
    """One initialised FMI 2 instance."""

    def __init__(self, slave, references, log):
        self.slave, self.references, self.log = slave, references, log
        self.time = 0.0

    def set(self, **values):
        self.slave.setReal([self.references[name] for name in values], list(values.values()))

    def step(self, h, **inputs):
        self.set(**inputs)
        self.slave.doStep(self.time, h)
        self.time += h
        return self

    def __getitem__(self, name):
        return np.float64(self.slave.getReal([self.references[name]])[0])


@contextmanager
def driven(fmu, *, log=None, **values):
    log = [] if log is None else log
    description = fmpy.read_model_description(str(fmu), validate=False)
    with tempfile.TemporaryDirectory() as folder:
        slave = instantiate_fmu(
            fmpy.extract(str(fmu), folder),
            description,
            logger=lambda *arguments: log.append(arguments[-1].decode()),
        )
        try:
            references = {v.name: v.valueReference for v in description.modelVariables}
            instance = Driven(slave, references, log)
            slave.setupExperiment()
            instance.set(**values)
            slave.enterInitializationMode()
            slave.exitInitializationMode()
            yield instance
        finally:
            slave.freeInstance()
            # FMPy's logger proxy is one global, and would go on calling the freed lambda.
            addLoggerProxy(byref(fmi2.fmi2CallbackFunctions(logger=_PRINT)))


def hide_installed_libraries(monkeypatch, home):
    """Make it as if this machine had no Standard Library."""
    monkeypatch.setenv("HOME", str(home))
    for name in "MODELICAPATH", "OPENMODELICAHOME":
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("fmu_tools.export.libraries.find_omc", lambda: None)
