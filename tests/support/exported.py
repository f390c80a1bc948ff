"""Results of runs that never took place, for the export to read, and a master for its FMU."""

import hashlib
import tempfile

import fmpy
import numpy as np
from fmpy.simulation import instantiate_fmu

from passivenet_fmi.export.design import export_design
from passivenet_fmi.report.record import AgentResult, EdgeResult, Origin
from passivenet_fmi.report.result import Result
from passivenet_fmi.report.write import to_json


def agent(name, fmu, *, origin=(), **fields):
    facts = {"input": "u", "output": "y", **dict(origin)}
    digest = hashlib.sha256(fmu.read_bytes()).hexdigest()
    return AgentResult(name=name, origin=Origin(fmu=str(fmu), sha256=digest, **facts), **fields)


def path_result(agents, gains, **fields):
    """The agents in a row, with these gains between them."""
    edges = [
        EdgeResult(tail=tail.name, head=head.name, gain=gain)
        for tail, head, gain in zip(agents, agents[1:], gains, strict=False)
    ]
    facts = {"verdict": "met", "method": "fixed", "epsilon": 0.2, "delayed_sample_period": 0.01}
    unknown = dict.fromkeys(("bound", "convergence", "error"))
    return Result(**{"agents": agents, "edges": edges, **facts, **unknown, **fields})


def deployed(period, delay=0.0, lead=0.0, lag=0.0, **fields):
    """The fields that a run with a deployment sets."""
    margins = {"gain_margin": 2.0, "delay_margin": period, **fields}
    deployment = {"period": period, "delay": delay, "filter": {"lead": lead, "lag": lag}, **margins}
    return {"deployment": deployment, "delayed_sample_period": None, "sampled_ticks": 1000}


def export(result, out, **options):
    """Put the result beside `out`, export it, and return the warnings."""
    (out.parent / "result.json").write_text(to_json(result))
    return export_design(out.parent, out, **options)


class Coupling:
    """A coupling FMU under FMPy."""

    def __init__(self, path):
        self.path, self.time = path, 0.0
        description = fmpy.read_model_description(path)
        self.reference = {v.name: v.valueReference for v in description.modelVariables}
        self._sensors, self._actuators = (
            [number for name, number in self.reference.items() if name.startswith(prefix)]
            for prefix in ("y_", "u_")
        )
        self.fmu = instantiate_fmu(
            fmpy.extract(path, tempfile.mkdtemp(dir=path.parent)), description
        )

    def start(self, **values):
        self.fmu.setupExperiment()
        self.fmu.setReal([self.reference[name] for name in values], list(values.values()))
        self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()
        return self

    def read(self, outputs):
        self.fmu.setReal(self._sensors, list(outputs))
        return self.fmu.getReal(self._actuators)

    def step(self, outputs, h):
        self.fmu.setReal(self._sensors, list(outputs))
        self.fmu.doStep(self.time, h)
        self.time += h
        return self.fmu.getReal(self._actuators)

    def flows(self, errors, h):
        return np.array([self.step([z, 0.0], h)[1] for z in errors])
