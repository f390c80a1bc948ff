"""Agents that are ready to run."""

import hashlib
import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Final, Literal, NamedTuple

import numpy as np

from fmu_tools.archive import open_fmu
from fmu_tools.arrays import Floats
from fmu_tools.reading.description import Kind
from fmu_tools.shard import InstanceSpec
from passivenet_fmi.model.port_samples import PortSample
from passivenet_fmi.model.ports import entries, packed
from passivenet_fmi.model.samples import Sample
from passivenet_fmi.model.setpoints import Ramp
from passivenet_fmi.model.signals import Signal
from passivenet_fmi.plant.fmu_plant import Adapter

# Raise it when FMUs are run otherwise, so that what was measured before is not used.
_RUNTIME_VERSION = 3
MODEL_EXCHANGE: Final = "model-exchange"


@dataclass(frozen=True, eq=False)
class Prepared:
    """An agent that is ready to run. Its `spec` holds each of its `signals` at the first value.

    Without a `spec` it has bench samples in the network's u, or a set point's level and rate.
    There is one of `adapters` for each port, and with an FMU a pair of its own `units`.
    """

    name: str
    adapters: tuple[Adapter, ...]
    spec: InstanceSpec | None = None
    samples: tuple[Sample | PortSample, ...] = ()
    passivate: bool = False
    model: str | None = None
    backend: str | None = None
    interface: Kind | None = None
    ramp: Ramp | None = None
    units: tuple[tuple[str | None, str | None], ...] = ()
    signals: Mapping[str, Signal] = field(default_factory=dict)

    @property
    def adapter(self) -> Adapter:
        """That of the first port. What it says of steps and times holds for all."""
        return self.adapters[0]

    def given_input(self, u: Any) -> Any:
        """What the agent itself is given for the network's u: a number, or a tuple for ports."""
        pairs = zip(self.adapters, entries(u), strict=True)
        return packed([adapter.given_input(float(value)) for adapter, value in pairs])

    @cached_property
    def identity(self) -> str:
        """A hash of all that can change what the agent does. Its name and path cannot."""
        if (spec := self.spec) is None:
            return repr((self.ramp, self.samples))
        values = {name: _canonical(value) for name, value in spec.values.items()}
        adapter = [float(value) for adapter in self.adapters for value in adapter]
        parts = spec.fmu.sha256, spec.fmu.kind, spec.input, spec.output, values, adapter
        running = _RUNTIME_VERSION, float(spec.origin), spec.longest_step
        # A vendor's Windows binary need not be the same model as its sources or its other binaries,
        # and may take a part of its model from a DLL on the WINEPATH.
        binary = ["wine", os.environ.get("WINEPATH", "")] if spec.fmu.under_wine else []
        text = json.dumps([*parts, self.passivate, *running, *binary], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:32]

    @property
    def fmu_name(self) -> str:
        assert self.spec is not None
        return self.model or self.spec.fmu.path.name

    def on_model_exchange(self) -> "Prepared":
        """The same agent, run through its FMU's model exchange side."""
        assert self.spec is not None
        spec = replace(
            self.spec, fmu=open_fmu(self.spec.fmu.path, kind=MODEL_EXCHANGE), timing=None
        )
        return self._with(spec, max_step=math.inf, constant_step=False, has_model_exchange=False)

    def with_timing(self, spec: InstanceSpec) -> "Prepared":
        """The same agent, once the timing in `spec` is known."""
        step = spec.timing and spec.timing.step
        fixed = {"constant_step": True, "max_step": step} if step else {}
        return self._with(spec, stop_time=spec.elapsed(spec.stop), **fixed)

    def _with(self, spec: InstanceSpec, **timing: Any) -> "Prepared":
        adapters = tuple(adapter._replace(**timing) for adapter in self.adapters)
        return replace(self, spec=spec, adapters=adapters)


class NetworkPort(NamedTuple):
    """A port, as the first agent with an FMU has it. All outputs are converted to its unit."""

    input: str
    output: str
    input_unit: str | None = None
    output_unit: str | None = None


@dataclass(frozen=True, eq=False)
class Preparation:
    agents: tuple[Prepared, ...]
    ports: tuple[NetworkPort, ...]
    warnings: tuple[str, ...]

    @property
    def unit(self) -> str | None:
        return self.ports[0].output_unit

    def columns(self, side: Literal["input", "output"]) -> tuple[str, ...]:
        """A name for each signal: its agent's, and with several ports its own after a dot."""
        if len(self.ports) == 1:
            return tuple(agent.name for agent in self.agents)
        usual = [getattr(port, side) for port in self.ports]
        return tuple(
            f"{agent.name}.{port}"
            for agent in self.agents
            for port in (getattr(agent.spec, side) if agent.spec else usual)
        )

    def given_inputs(self, inputs: Floats) -> Floats:
        """Rows of the network's u, as the values that the agents themselves are given."""
        offsets, signs = self._mapping
        return np.asarray(offsets + signs * inputs + 0.0)

    @cached_property
    def _mapping(self) -> Floats:
        return np.array(
            [(p.input_offset, p.sign * (not a.ramp)) for a in self.agents for p in a.adapters]
        ).T


def _canonical(value: Any) -> Any:
    if isinstance(value, list):
        return [_canonical(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value
