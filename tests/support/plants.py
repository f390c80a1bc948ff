"""Plants that run in the test's own process, from equations that the test knows."""

import math

import numpy as np
from scipy import signal
from scipy.integrate import odeint
from scipy.linalg import expm

from fmu_tools.errors import FmuError
from passivenet_fmi.plant.interface import Limits
from passivenet_fmi.probing.experiment import run_experiments


class Linear:
    """y = rest + num(s)/den(s)·(u + load), stepped exactly."""

    def __init__(self, num, den, *, rest=0.0, load=0.0):
        self.a, self.b, self.c, self.d = signal.tf2ss(num, den)
        self.rest, self.load = rest, load
        self.start = np.zeros(len(self.a))
        self._maps = {}

    def advance(self, state, u, h):
        if h not in self._maps:
            self._maps[h] = expm(h * np.block([[self.a, self.b], [np.zeros((1, len(state) + 1))]]))
        return self._maps[h][:-1] @ np.append(state, u + self.load)

    def output(self, state, u):
        return self.rest + self.c[0] @ state + self.d[0, 0] * (u + self.load)


class Coupled:
    """A python-control system with several ports, stepped exactly."""

    def __init__(self, system):
        self.system, self.ports = system, system.ninputs
        self.start, self._maps = np.zeros(system.nstates), {}

    def advance(self, state, u, h):
        if h not in self._maps:
            rates = np.pad(np.hstack([self.system.A, self.system.B]), ((0, self.ports), (0, 0)))
            self._maps[h] = expm(h * rates)[: -self.ports]
        return self._maps[h] @ np.append(state, u)

    def output(self, state, u):
        return self.system.C @ state + self.system.D @ u


class Nonlinear:
    """dy/dt = rate(y, u), by an error-controlled solver, or by one Euler step."""

    def __init__(self, rate, start=0.0, *, euler=False):
        self.rate, self.start, self.euler = rate, start, euler

    def advance(self, state, u, h):
        if self.euler:
            return state + h * self.rate(state, u)
        path = odeint(
            lambda y, _: self.rate(y[0], u), [state], [0, h], rtol=1e-11, atol=1e-13, mxstep=20000
        )
        return float(path[-1, 0])

    def output(self, state, u):
        return state


class Static:
    """y = curve(u), with no state."""

    start = 0.0

    def __init__(self, curve):
        self.curve = curve

    def advance(self, state, u, h):
        return state

    def output(self, state, u):
        return self.curve(u)


def vehicle(c, w=0.0, v0=0.0, **options):
    return Nonlinear(lambda v, u: -c * abs(v) * v + u + w, v0, **options)


class MockPlant:
    """A Plant over such models. A model whose output is not finite has failed."""

    def __init__(self, models, *, low=-math.inf, high=math.inf, noise=0.0, constant_step=False):
        count, ports = len(models), getattr(models[0], "ports", 1)
        self.models, self.noise = models, noise
        self.limits = Limits(
            names=tuple(f"a{i}" for i in range(count)),
            input_low=np.full(count * ports, low, dtype=float),
            input_high=np.full(count * ports, high, dtype=float),
            input_nominal=np.ones(count * ports),
            max_step=np.full(count, np.inf),
            suggested_step=np.full(count, np.nan),
            constant_step=np.full(count, constant_step),
            ports=ports,
        )
        self.faults, self.calls = {}, 0
        self._states = [None] * count
        self._rows = self.limits.layout.by_agent
        self._outputs = self._rows(np.zeros(count * ports))
        self._max_steps, self._times = np.zeros((2, count))
        self._random = np.random.default_rng(0)

    def start(self, inputs, max_steps, *, which=None, tolerant=False):
        for i in range(len(self.models)) if which is None else np.flatnonzero(which):
            self.faults.pop(i, None)
            self._states[i], self._times[i] = self.models[i].start, 0.0
            self._max_steps[i] = max_steps[i]
            self._read(i, self._rows(inputs)[i], tolerant)
        return self._outputs.flatten()

    def step(self, inputs, h, *, tolerant=False):
        self.calls += 1
        allowed = (self.limits.input_low <= inputs) & (inputs <= self.limits.input_high)
        inputs, refused = self._rows(inputs.copy()), self.limits.layout.largest(~allowed)
        for i, length in enumerate(np.broadcast_to(h, len(inputs))):
            if length > 0 and i not in self.faults:
                assert not refused[i]
                pieces = max(1, math.ceil(length / self._max_steps[i] - 1e-9))
                with np.errstate(all="ignore"):
                    for _ in range(pieces if getattr(self.models[i], "euler", False) else 0):
                        self._states[i] = self.models[i].advance(
                            self._states[i], inputs[i], length / pieces
                        )
                    if not getattr(self.models[i], "euler", False):
                        self._states[i] = self.models[i].advance(self._states[i], inputs[i], length)
                self._times[i] += length
                self._read(i, inputs[i], tolerant)
        return self._outputs.flatten()

    def _read(self, i, u, tolerant):
        output = self.models[i].output(self._states[i], u)
        self._outputs[i] = output + self.noise * self._random.uniform(-1, 1, np.shape(output))
        if not np.isfinite(output).all():
            self._outputs[i] = np.nan
            self.faults[i] = FmuError(
                "the output is NaN", agent=f"a{i}", call="step", time=self._times[i], remedy=""
            )
            if not tolerant:
                raise self.faults[i]


def bring_to_rest(plant, responses, experiments):
    """Each agent's sample, fault or lack of a steady state; None where it has no experiment."""
    ends = {
        i: end for ends in run_experiments(plant, responses, experiments) for i, end in ends.items()
    }
    return [getattr(ends.get(i), "outcome", ends.get(i)) for i in range(len(experiments))]


class Delayed:
    """A model whose input arrives after a dead time. Its state holds the inputs on their way."""

    def __init__(self, model, dead_time):
        self.model, self.dead_time = model, dead_time
        self.ports = getattr(model, "ports", 1)
        self.start = model.start, 0.0, 0.0 if self.ports == 1 else np.zeros(self.ports), ()

    def advance(self, state, u, h):
        inner, time, arrived, on_way = state
        on_way, end = [*on_way, (time + self.dead_time, u)], time + h
        while on_way and on_way[0][0] < end:
            when, value = on_way.pop(0)
            inner = self.model.advance(inner, arrived, max(when - time, 0.0))
            time, arrived = max(when, time), value
        return self.model.advance(inner, arrived, end - time), end, arrived, tuple(on_way)

    def output(self, state, u):
        return self.model.output(state[0], state[2])
