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
from libcosimpy._internal import get_last_error_message
from libcosimpy.CosimAlgorithm import CosimAlgorithm, EccoParams
from libcosimpy.CosimEnums import CosimVariableType
from libcosimpy.CosimExecution import CosimExecution
from libcosimpy.CosimLogging import CosimLogLevel, log_output_level
from libcosimpy.CosimObserver import CosimObserver
from libcosimpy.CosimSlave import CosimLocalSlave

# Building a container is not timed, and would validate the same FMU once for each component.
fmpy.container_fmu.read_model_description = functools.cache(fmpy.read_model_description)


def variables_of(description):
    return {variable.name: variable for variable in description.modelVariables}


class Peer:
    """The constructor prepares files and is not timed. `start` goes from those files to time 0."""

    def __init__(self, job):
        self.job = job
        self.folder = Path(job["folder"])
        self.h = job.get("step")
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
            raise RuntimeError(f"libcosim could not step: {get_last_error_message()}")

    def outputs(self):
        # An observer reads every variable at every step, so it is added only now.
        observer = CosimObserver.create_last_value()
        self.execution.add_observer(observer)
        self.advance(1)
        self.steps += 1
        index = {slave.name.decode(): slave.index for slave in self.execution.slave_infos()}
        output = [self.variables[self.job["output"]].valueReference]
        return [observer.last_real_values(index[car], output)[0] for car in self.job["parameters"]]


class Ecco(Libcosim):
    """libcosim's adaptive master, with a power bond between each vehicle and the coupling."""

    def start(self):
        log_output_level(CosimLogLevel.FATAL)
        control = self.job["control"]
        settings = EccoParams(
            # Any other safety factor has the effect of other tolerances.
            safety_factor=1.0,
            step_size=control["first"],
            min_step_size=control["shortest"],
            max_step_size=control["longest"],
            min_change_rate=control["shrink"],
            max_change_rate=control["growth"],
            abs_tolerance=control["absolute"],
            rel_tolerance=control["relative"],
            p_gain=control["proportional"],
            i_gain=control["integral"],
        )
        self.algorithm = CosimAlgorithm.create_ecco_algorithm(settings)
        self.execution = execution = CosimExecution.from_algorithm(self.algorithm)
        self.slaves = [CosimLocalSlave(self.job["coupling"], "coupling")]
        self.slaves += [CosimLocalSlave(self.job["fmu"], name) for name in self.job["parameters"]]
        coupling, *self.cars = map(execution.add_local_slave, self.slaves)
        self.observer = CosimObserver.create_time_series(2 * self.job["most"])
        execution.add_observer(self.observer)
        ports = variables_of(fmpy.read_model_description(self.job["coupling"]))
        u, self.y = (self.variables[self.job[port]].valueReference for port in ("input", "output"))
        for car, (name, values) in zip(self.cars, self.job["parameters"].items(), strict=True):
            for key, value in values.items():
                execution.real_initial_value(car, self.variables[key].valueReference, value)
            sensor, actuator = (ports[f"{end}_{name}"].valueReference for end in "yu")
            statuses = (
                execution.connect_real_variables(car, self.y, coupling, sensor),
                execution.connect_real_variables(coupling, actuator, car, u),
                self.algorithm.add_power_bond(car, self.y, u, coupling, actuator, sensor),
            )
            if any(statuses):
                raise RuntimeError(f"libcosim could not connect {name}")
            # ECCO reads the bonds' inputs, and fails unless an observer has once asked for them.
            for variable in (car, u), (coupling, sensor):
                self.observer.start_time_series(*variable, CosimVariableType.REAL)
                self.observer.stop_time_series(*variable, CosimVariableType.REAL)


def follow(peer, job):
    """A whole run that records its outputs, then one that records nothing, for its time."""
    peer.start()
    observer = peer.observer
    for car in peer.cars:
        observer.start_time_series(car, peer.y, CosimVariableType.REAL)
    nanoseconds = 1e9 * np.array(job["times"])
    while peer.execution.status().current_time < nanoseconds[-1] and peer.steps < job["most"]:
        peer.advance(10)
        peer.steps += 10
    outputs = []
    for car in peer.cars:
        times, _, values = observer.time_series_real_samples(car, peer.y, 1, peer.steps)
        outputs.append(np.interp(nanoseconds, times, values, right=np.nan))
    steps = int(np.searchsorted(times, nanoseconds[-1])) + 1

    for values in job["parameters"].values():
        values["work"] = job["work"]
    timed = type(peer)(job)
    timed.start()
    # It initialises in its first step.
    timed.advance(1)
    began = time.perf_counter()
    timed.advance(steps - 1)
    seconds = time.perf_counter() - began
    return {"outputs": np.transpose(outputs).tolist(), "steps": steps, "seconds": seconds}


def pace(peer, job):
    """Step until the run or the budget ends, and keep the pace of the best long stretch."""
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
    asked = json.loads(Path(sys.argv[1]).read_text())
    measure = follow if "control" in asked else pace
    Path(sys.argv[2]).write_text(json.dumps(measure(globals()[asked["master"]](asked), asked)))
