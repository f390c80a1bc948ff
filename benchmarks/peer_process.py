"""Time one other master on one ring. Runs in the peers' environment, without this project.

Usage: python peer_process.py JOB.json ANSWER.json
"""

import functools
import json
import sys
import time
from pathlib import Path

import fmpy
import numpy as np
from fmpy.container_fmu.cli import create_container_fmu
from fmpy.container_fmu.config import Component, Configuration, Connection
from fmpy.fmi2 import FMU2Slave
from fmpy.fmi3 import FMU3Slave
from fmpy.model_description import CoSimulation, ModelDescription, ModelVariable
from libcosimpy.CosimExecution import CosimExecution
from libcosimpy.CosimLogging import CosimLogLevel, log_output_level
from libcosimpy.CosimObserver import CosimObserver

# Building a container is not timed, and would validate the same FMU once for each component.
fmpy.container_fmu.read_model_description = functools.cache(fmpy.read_model_description)


def variables_of(description):
    return {variable.name: variable for variable in description.modelVariables}


class Peer:
    """The constructor prepares files and is not timed. `start` goes from those files to time 0."""

    def __init__(self, job):
        self.job = job
        self.folder = Path(job["folder"])
        self.h = job["step"]
        self.steps = 0
        self.vehicle = fmpy.read_model_description(job["fmu"])
        self.variables = variables_of(self.vehicle)


class FmpyLoop(Peer):
    def start(self):
        unpacked = fmpy.extract(self.job["fmu"], self.folder / "vehicle")
        self.input = [self.variables[self.job["input"]].valueReference]
        self.output = [self.variables[self.job["output"]].valueReference]
        self.cars = []
        for name, values in self.job["parameters"].items():
            car = FMU2Slave(
                guid=self.vehicle.guid,
                modelIdentifier=self.vehicle.coSimulation.modelIdentifier,
                unzipDirectory=unpacked,
                instanceName=name,
            )
            car.instantiate()
            car.setupExperiment(startTime=0.0)
            car.setReal([self.variables[key].valueReference for key in values], [*values.values()])
            car.enterInitializationMode()
            car.exitInitializationMode()
            self.cars.append(car)

    def advance(self, count):
        for step in range(self.steps, self.steps + count):
            y = np.array(self.outputs())
            inputs = self.job["gain"] * (np.roll(y, 1) + np.roll(y, -1) - 2 * y)
            for car, u in zip(self.cars, inputs.tolist(), strict=True):
                car.setReal(self.input, [u])
                car.doStep(step * self.h, self.h)

    def outputs(self):
        return [car.getReal(self.output)[0] for car in self.cars]


class FmpyContainer(Peer):
    def __init__(self, job):
        super().__init__(job)
        cars = [Component(name, Path(job["fmu"]), self.vehicle) for name in job["parameters"]]
        source = Path(job["coupling"])
        coupling = Component("coupling", source, fmpy.read_model_description(source))
        ports = variables_of(coupling.modelDescription)
        u, y = self.variables[job["input"]], self.variables[job["output"]]
        # Connections are served in order, so this order exchanges values with no delay.
        connections = [
            *(Connection(car, [_real(y)], coupling, [ports[f"y_{car.name}"]]) for car in cars),
            *(Connection(coupling, [_real(ports[f"u_{car.name}"])], car, [u]) for car in cars),
        ]
        mappings = {_variable(f"{car.name}.y", "output"): [(car, y)] for car in cars}
        for car in cars:
            for key, value in job["parameters"][car.name].items():
                parameter = _variable(f"{car.name}.{key}", "parameter", start=repr(value))
                mappings[parameter] = [(car, self.variables[key])]
        self.description = ModelDescription(
            fmiVersion="3.0",
            modelName="ring",
            instantiationToken="ring",
            coSimulation=CoSimulation(fixedInternalStepSize=self.h),
            modelVariables=[_variable("time", "independent"), *mappings],
        )
        self.references = list(range(1, len(cars) + 1))
        (scratch := self.folder / "scratch").mkdir()
        components = [*cars, coupling]
        # In this release, the container aborts if it is asked to step in parallel.
        setup = Configuration(False, self.description, components, connections, mappings)
        create_container_fmu(setup, scratch, self.folder / "ring.fmu")

    def start(self):
        unpacked = fmpy.extract(self.folder / "ring.fmu", self.folder / "ring")
        self.ring = FMU3Slave(guid="ring", modelIdentifier="container_fmu", unzipDirectory=unpacked)
        self.ring.instantiate()
        self.ring.enterInitializationMode()
        self.ring.exitInitializationMode()

    def advance(self, count):
        self.ring.doStep(self.steps * self.h, count * self.h)

    def outputs(self):
        return self.ring.getFloat64(self.references)


def _real(variable):
    """The container wants FMI 3's name for the type, also on FMI 2 variables."""
    return ModelVariable(name=variable.name, valueReference=variable.valueReference, type="Float64")


def _variable(name, causality, start=None):
    variability = "fixed" if causality == "parameter" else "continuous"
    return ModelVariable(
        name=name, type="Float64", causality=causality, variability=variability, start=start
    )


class Libcosim(Peer):
    def start(self):
        log_output_level(CosimLogLevel.FATAL)
        self.execution = CosimExecution.from_ssp_file(self.job["ssp"])
        # It initialises in its first step.
        self.advance(1)
        self.steps = 1

    def advance(self, count):
        if not self.execution.step(count):
            raise RuntimeError("libcosim could not step")

    def outputs(self):
        # An observer reads every variable at every step, so it is added only now.
        observer = CosimObserver.create_last_value()
        self.execution.add_observer(observer)
        self.advance(1)
        self.steps += 1
        index = {slave.name.decode(): slave.index for slave in self.execution.slave_infos()}
        output = [self.variables[self.job["output"]].valueReference]
        return [observer.last_real_values(index[car], output)[0] for car in self.job["parameters"]]


def measure(job):
    """Step until the run or the budget ends, and keep the pace of the best long stretch."""
    peer = globals()[job["master"]](job)
    began = time.perf_counter()
    peer.start()
    start_seconds = time.perf_counter() - began

    paces, count, spent = [], 2, 0.0
    while peer.steps < job["steps"] and (spent < job["budget"] or len(paces) < 2):
        count = min(count, job["steps"] - peer.steps)
        began = time.perf_counter()
        peer.advance(count)
        seconds = time.perf_counter() - began
        peer.steps += count
        spent += seconds
        paces.append(seconds / count)
        count = max(1, min(int(job["budget"] / 8 / paces[-1]), job["steps"] // 4))
    outputs = peer.outputs()
    return {
        "start_seconds": start_seconds,
        "step_seconds": min(paces[1:], default=0.0),
        "steps": peer.steps,
        "outputs": outputs,
    }


if __name__ == "__main__":
    Path(sys.argv[2]).write_text(json.dumps(measure(json.loads(Path(sys.argv[1]).read_text()))))
