"""Build, open and check what the agents' definitions name, before anything is run."""

import hashlib
import json
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Final

import numpy as np

from fmu_tools.archive import Fmu, Port, open_fmu
from fmu_tools.arrays import Floats
from fmu_tools.errors import InputError
from fmu_tools.reading.description import Kind
from fmu_tools.shard import InstanceSpec
from passivenet_fmi.model.agents import (
    Agent,
    FmuAgent,
    ModelicaAgent,
    RunnableAgent,
    SampledAgent,
    SetpointAgent,
)
from passivenet_fmi.model.samples import Sample
from passivenet_fmi.model.signals import Signal
from passivenet_fmi.plant.fmu_plant import Adapter
from passivenet_fmi.plant.output_units import OutputUnits

# Some exporters write a huge stop time to mean "none".
_LONGEST_USUAL = 1e8
# Raise it when FMUs are run otherwise, so that what was measured before is not used.
_RUNTIME_VERSION = 3
_MODEL_EXCHANGE: Final = "model-exchange"


@dataclass(frozen=True, eq=False)
class Prepared:
    """An agent that is ready to run. Its `spec` holds each of its `signals` at the first value.

    Without a `spec` it has bench samples in the network's u, or a set point's level and rate.
    """

    name: str
    adapter: Adapter
    spec: InstanceSpec | None = None
    samples: tuple[Sample, ...] = ()
    passivate: bool = False
    model: str | None = None
    backend: str | None = None
    interface: Kind | None = None
    ramp: tuple[float, float] | None = None
    signals: Mapping[str, Signal] = field(default_factory=dict)

    @cached_property
    def identity(self) -> str:
        """A hash of all that can change what the agent does. Its name and path cannot."""
        if (spec := self.spec) is None:
            return repr((self.ramp, self.samples))
        values = {name: _canonical(value) for name, value in spec.values.items()}
        adapter = [float(value) for value in self.adapter]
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
            self.spec, fmu=open_fmu(self.spec.fmu.path, kind=_MODEL_EXCHANGE), timing=None
        )
        adapter = self.adapter._replace(
            max_step=math.inf, constant_step=False, has_model_exchange=False
        )
        return replace(self, spec=spec, adapter=adapter)

    def with_timing(self, spec: InstanceSpec) -> "Prepared":
        """The same agent, once the timing in `spec` is known."""
        adapter = self.adapter._replace(stop_time=spec.elapsed(spec.stop))
        if spec.timing and spec.timing.step:
            adapter = adapter._replace(constant_step=True, max_step=spec.timing.step)
        return replace(self, spec=spec, adapter=adapter)


@dataclass(frozen=True)
class Preparation:
    """`unit` is that of the first output that has one; all outputs are converted to it."""

    agents: tuple[Prepared, ...]
    unit: str | None
    warnings: tuple[str, ...]

    def given_inputs(self, inputs: Floats) -> Floats:
        """Rows of the network's u, as the values that the agents themselves are given."""
        offsets, signs = self._mapping
        return np.asarray(offsets + signs * inputs + 0.0)

    @cached_property
    def _mapping(self) -> Floats:
        return np.array(
            [(a.adapter.input_offset, a.adapter.sign * (not a.ramp)) for a in self.agents]
        ).T


def prepare(agents: Sequence[Agent]) -> Preparation:
    """Raise InputError, with the agent's name, for anything that would keep it from running."""
    preparer = _Preparer()
    prepared = tuple(preparer.prepare(agent) for agent in agents)
    return Preparation(prepared, preparer.units.unit, tuple(dict.fromkeys(preparer.warnings)))


class _Preparer:
    def __init__(self) -> None:
        self.warnings: list[str] = []
        self.units = OutputUnits(self.warnings)
        self._signals: dict[object, Signal] = {}
        self._opened: dict[object, tuple[Fmu, str | None]] = {}

    def prepare(self, agent: Agent) -> Prepared:
        if isinstance(agent, SampledAgent):
            return self._sampled(agent)
        if isinstance(agent, SetpointAgent):
            ramp = agent.path().output(0.0), agent.path().rate_at(0.0)
            return Prepared(agent.name, Adapter(0.0, 1, -math.inf, math.inf), ramp=ramp)
        if not isinstance(agent, FmuAgent | ModelicaAgent):
            raise agent.error(
                "it has no FMU, model, samples or set point",
                "Use FmuAgent, ModelicaAgent, SampledAgent or SetpointAgent.",
            )
        values = {name: plain_value(value) for name, value in agent.parameters.items()}
        try:
            fmu, backend = self._open(agent)
            signals = {
                name: self._fitted(fmu, values, name, s) for name, s in agent.signals.items()
            }
            values |= {name: signal.at(0.0) for name, signal in signals.items()}
            fmu.check_values(values)
            inlet = fmu.port(agent.input, "input", values)
            outlet = fmu.port(agent.output, "output", values)
            times = agent.start_time, agent.stop_time
            spec = InstanceSpec(agent.name, fmu, inlet.name, outlet.name, values, *times)
            spec.check_timing()
            require_tunable(spec, list(signals))
            for name in agent.record:
                fmu.lookup.locate_number(name, values)
        except InputError as error:
            raise agent.error(f"{error.place}: {error.cause}", error.remedy) from error
        if inlet.name in values:
            raise agent.error(
                f"{inlet.name!r} is the input that the network drives, and cannot be held",
                "Remove it from the parameters and signals; input_offset sets its value at rest.",
            )
        adapter = self._adapter(agent, spec, inlet, outlet)
        rest = min(max(adapter.input_offset, adapter.low), adapter.high)
        return Prepared(
            agent.name,
            adapter,
            replace(spec, rest_input=rest, longest_step=float(agent.step or math.inf)),
            passivate=agent.passivate,
            model=agent.model if isinstance(agent, ModelicaAgent) else None,
            backend=backend,
            interface=agent.interface,
            signals=signals,
        )

    def _fitted(self, fmu: Fmu, values: Mapping[str, Any], name: str, signal: Signal) -> Signal:
        """The signal as the FMU can take it: in steps, unless its variable is a real number."""
        if (key := (fmu, name, signal)) not in self._signals:
            variable = fmu.lookup.variable_of(name)
            is_real = variable is None or variable.type.startswith("Float")
            for value in signal.extremes if is_real else np.unique(signal.values).tolist():
                fmu.check_values({**values, name: value})
            self._signals[key] = signal if is_real else signal.held()
        return self._signals[key]

    def _open(self, agent: FmuAgent | ModelicaAgent) -> tuple[Fmu, str | None]:
        key: object = (
            agent.fmu
            if isinstance(agent, FmuAgent)
            else (agent.model, agent.source, agent.backend, repr(agent.libraries))
        )
        is_ours_to_choose = agent.interface is None and agent.step is None
        key = key, agent.interface, is_ours_to_choose
        if key not in self._opened:
            if isinstance(agent, FmuAgent):
                path, backend = agent.fmu, None
            else:
                from fmu_tools.export import build_fmu

                build = build_fmu(
                    agent.model,
                    source=agent.source,
                    backend=agent.backend,
                    libraries=agent.libraries,
                )
                path, backend = build.path, build.backend
                self.warnings += build.warnings
            fmu = open_fmu(path, kind=agent.interface)
            if is_ours_to_choose and fmu.mishandles_events:
                fmu = open_fmu(path, kind=_MODEL_EXCHANGE)
                self.warnings.append(
                    f"{fmu.path.name}: its model exchange side is used, since OpenModelica's "
                    "co-simulation side mishandles events. Set `interface` to choose."
                )
            self._opened[key] = fmu, backend
            self.warnings += fmu.warnings
        return self._opened[key]

    def _adapter(
        self, agent: RunnableAgent, spec: InstanceSpec, inlet: Port, outlet: Port
    ) -> Adapter:
        fmu = spec.fmu
        declared = (
            -math.inf if inlet.minimum is None else inlet.minimum,
            math.inf if inlet.maximum is None else inlet.maximum,
        )
        # Exporters write the largest float for "no limit".
        low, high = (x if abs(x) < 1e37 else x * math.inf for x in agent.input_range or declared)
        if not low < high:
            raise agent.error(
                f"the FMU limits {inlet.name!r} to [{low:g}, {high:g}]",
                "Choose another input, or set input_range.",
            )
        if not low <= agent.input_offset <= high:
            self.warnings.append(
                f"Agent {agent.name!r}: input_offset {agent.input_offset:g} is outside the input "
                f"range [{low:g}, {high:g}], so its input is clipped even when the edges are idle."
            )
        factor, offset = self.units.conversion(agent, outlet)
        return Adapter(
            agent.input_offset,
            agent.sign,
            low,
            high,
            nominal=abs(inlet.nominal or 0.0) or max(1.0, abs(agent.input_offset)),
            output_factor=factor,
            output_offset=offset,
            max_step=self._max_step(agent, fmu),
            suggested_step=fmu.suggested_step or math.nan,
            constant_step=fmu.constant_step,
            usual_duration=min(_usual_duration(spec), _LONGEST_USUAL),
            stop_time=spec.elapsed(spec.stop),
            has_model_exchange=not (agent.step or agent.interface)
            and fmu.kind != _MODEL_EXCHANGE
            and _MODEL_EXCHANGE in fmu.kinds,
        )

    def _max_step(self, agent: RunnableAgent, fmu: Fmu) -> float:
        """An FMU with a fixed step inside moves by whole steps of that length."""
        internal = fmu.internal_step
        if internal is None or agent.step is None:
            return internal or agent.step or math.inf
        whole = math.floor(round(agent.step / internal, 9))
        if whole == 0:
            self.warnings.append(
                f"Agent {agent.name!r}: step {agent.step:g} s is shorter than the FMU's fixed "
                f"internal step, so {internal:g} s is used."
            )
        return internal if fmu.interface.variable_step else max(whole, 1) * internal

    def _sampled(self, agent: SampledAgent) -> Prepared:
        low, high = agent.input_range or (-math.inf, math.inf)
        adapter = Adapter(agent.input_offset, agent.sign, low, high)
        if any(len(row) == 2 for row in agent.samples):
            self.warnings.append(
                f"Agent {agent.name!r}: its samples state no uncertainty, and are taken as exact."
            )
        rows = [Sample(*map(float, row)) for row in agent.samples]
        samples = tuple(row._replace(input=adapter.network_input(row.input)) for row in rows)
        return Prepared(agent.name, adapter, samples=samples)


def _usual_duration(spec: InstanceSpec) -> float:
    """As long as the FMU's default experiment, or until its end from an earlier start."""
    stop = spec.fmu.description.default_stop
    return 0.0 if stop is None else max(spec.elapsed(stop), spec.fmu.declared_duration or 0.0)


def require_tunable(spec: InstanceSpec, names: Sequence[str]) -> None:
    """Raise InputError unless the FMU lets these be set while it runs."""
    lookup = spec.fmu.lookup
    for name in names:
        variable = lookup.variable_of(name) or lookup.variable_of(f"{name}[1]")
        if variable is not None and not variable.tunable:
            tunable = [v.name for v in lookup.all if v.tunable and v.name != spec.input]
            raise InputError(
                f"{name!r} cannot change while the FMU runs",
                place=str(spec.fmu.path),
                remedy="Give the other value in a case, under [[cases]], which starts afresh."
                + (f" These can change: {', '.join(tunable[:12])}." if tunable else ""),
            )


def plain_value(value: Any) -> Any:
    """Python's own numbers and lists in place of NumPy's."""
    if hasattr(value, "tolist"):
        return value.tolist()
    return [plain_value(item) for item in value] if isinstance(value, list | tuple) else value


def _canonical(value: Any) -> Any:
    if isinstance(value, list):
        return [_canonical(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value
