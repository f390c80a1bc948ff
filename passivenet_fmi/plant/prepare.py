"""Build, open and check what the agents' definitions name, before anything is run."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fmu_tools.archive import Fmu, Port, open_fmu
from fmu_tools.errors import InputError
from fmu_tools.shard import InstanceSpec
from passivenet_fmi.model.agents import (
    Agent,
    FmuAgent,
    ModelicaAgent,
    RunnableAgent,
    SampledAgent,
    SetpointAgent,
)
from passivenet_fmi.model.port_samples import PortSample
from passivenet_fmi.model.ports import MOST_PORTS, counted, entries, packed
from passivenet_fmi.model.samples import Sample
from passivenet_fmi.model.setpoints import Ramp
from passivenet_fmi.model.signals import Signal
from passivenet_fmi.plant.fmu_plant import Adapter
from passivenet_fmi.plant.output_units import OutputUnits
from passivenet_fmi.plant.prepared import MODEL_EXCHANGE, NetworkPort, Preparation, Prepared

# Some exporters write a huge stop time to mean "none".
_LONGEST_USUAL = 1e8


def prepare(agents: Sequence[Agent]) -> Preparation:
    """Raise InputError, with the agent's name, for anything that would keep it from running."""
    preparer = _Preparer()
    # A set point has as many ports as the others.
    others = [a if isinstance(a, SetpointAgent) else preparer.prepare(a) for a in agents]
    ports = preparer.ports()
    prepared = (_setpoint(a, len(ports)) if isinstance(a, SetpointAgent) else a for a in others)
    return Preparation(tuple(prepared), ports, tuple(dict.fromkeys(preparer.warnings)))


class _Preparer:
    def __init__(self) -> None:
        self.warnings: list[str] = []
        self._units: list[OutputUnits] = []
        self._bench_units: Sequence[tuple[str | None, str | None]] = ()
        self._first, self._ports = "", list[NetworkPort]()
        self._signals: dict[object, Signal] = {}
        self._opened: dict[object, tuple[Fmu, str | None]] = {}

    def ports(self) -> tuple[NetworkPort, ...]:
        numbers = range(1, len(self._units) + 1) if len(self._units) > 1 else [""]
        named = self._ports or [NetworkPort(f"input{k}", f"output{k}") for k in numbers]
        units = [each.unit for each in self._units] or [None]
        ports = [p._replace(output_unit=u) for p, u in zip(named, units, strict=True)]
        for k, (u, y) in enumerate(self._bench_units[: len(ports)]):
            own = ports[k].input_unit if self._ports else u
            ports[k] = ports[k]._replace(input_unit=own, output_unit=ports[k].output_unit or y)
        return tuple(ports)

    def _count_ports(self, agent: Agent, ports: int) -> None:
        if ports > MOST_PORTS:
            raise agent.error(
                f"it has {ports:,} ports, and the limit is {MOST_PORTS}",
                "Couple fewer of them. An array's elements are named as u[1], u[2] and so on.",
            )
        if not self._units:
            self._first, self._units = (
                agent.name,
                [OutputUnits(self.warnings) for _ in range(ports)],
            )
        if ports != len(self._units):
            raise agent.error(
                f"it has {counted(ports)}, and agent {self._first!r} has {len(self._units)}",
                "Give every agent the same number of inputs and outputs, in the same order.",
            )

    def prepare(self, agent: Agent) -> Prepared:
        if isinstance(agent, SampledAgent):
            return self._sampled(agent)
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
            inlets = fmu.ports(agent.input, "input", values)
            outlets = fmu.ports(agent.output, "output", values)
            if len(inlets) != len(outlets):
                raise InputError(
                    f"it names {len(inlets)} of its inputs, and {len(outlets)} of its outputs",
                    place=str(fmu.path),
                    remedy="Name one input for each output. They are paired in order.",
                )
            inputs, outputs = (packed([port.name for port in side]) for side in (inlets, outlets))
            times = agent.start_time, agent.stop_time
            spec = InstanceSpec(agent.name, fmu, inputs, outputs, values, *times)
            spec.check_timing()
            require_tunable(spec, list(signals))
            for name in agent.record:
                fmu.lookup.locate_number(name, values)
        except InputError as error:
            raise agent.error(f"{error.place}: {error.cause}", error.remedy) from error
        for name in driven(spec, values):
            raise agent.error(
                f"{name!r} is the input that the network drives, and cannot be held",
                "Remove it from the parameters and signals; input_offset sets its value at rest.",
            )
        self._count_ports(agent, len(inlets))
        self._ports = self._ports or [
            NetworkPort(u.name, y.name, u.unit) for u, y in zip(inlets, outlets, strict=True)
        ]
        for number, (port, inlet) in enumerate(zip(self._ports, inlets, strict=True)):
            # Inputs are not converted, so the network has a unit for them only where they agree.
            if inlet.unit not in (None, port.input_unit):
                self._ports[number] = port._replace(input_unit=None)
        adapters = self._adapters(agent, spec, inlets, outlets)
        rest = packed([min(max(one.input_offset, one.low), one.high) for one in adapters])
        return Prepared(
            agent.name,
            adapters,
            replace(spec, rest_input=rest, longest_step=float(agent.step or math.inf)),
            passivate=agent.passivate,
            model=agent.model if isinstance(agent, ModelicaAgent) else None,
            backend=backend,
            interface=agent.interface,
            signals=signals,
            units=tuple((u.unit, y.unit) for u, y in zip(inlets, outlets, strict=True)),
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
                fmu = open_fmu(path, kind=MODEL_EXCHANGE)
                self.warnings.append(
                    f"{fmu.path.name}: its model exchange side is used, since OpenModelica's "
                    "co-simulation side mishandles events. Set `interface` to choose."
                )
            self._opened[key] = fmu, backend
            self.warnings += fmu.warnings
        return self._opened[key]

    def _adapters(
        self, agent: RunnableAgent, spec: InstanceSpec, inlets: list[Port], outlets: list[Port]
    ) -> tuple[Adapter, ...]:
        fmu, adapters = spec.fmu, []
        timing: dict[str, Any] = {
            "max_step": self._max_step(agent, fmu),
            "suggested_step": fmu.suggested_step or math.nan,
            "constant_step": fmu.constant_step,
            "usual_duration": min(_usual_duration(spec), _LONGEST_USUAL),
            "stop_time": spec.elapsed(spec.stop),
            "has_model_exchange": not (agent.step or agent.interface)
            and fmu.kind != MODEL_EXCHANGE
            and MODEL_EXCHANGE in fmu.kinds,
        }
        ports = zip(inlets, outlets, agent.drives(len(inlets)), self._units, strict=True)
        for inlet, outlet, (offset, sign, given), units in ports:
            low, high = _input_range(agent, inlet, given)
            if not low <= offset <= high:
                which = "its input" if len(inlets) == 1 else repr(inlet.name)
                self.warnings.append(
                    f"Agent {agent.name!r}: input_offset {offset:g} is outside the input range "
                    f"[{low:g}, {high:g}], so {which} is clipped even when the edges are idle."
                )
            nominal = abs(inlet.nominal or 0.0) or max(1.0, abs(offset))
            conversion = units.conversion(agent, outlet)
            adapters.append(Adapter(offset, sign, low, high, nominal, *conversion, **timing))
        return tuple(adapters)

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
        self._count_ports(agent, ports := agent.ports)
        self._bench_units = agent.units or self._bench_units
        adapters = tuple(
            Adapter(offset, sign, *(given or (-math.inf, math.inf)))
            for offset, sign, given in agent.drives(ports)
        )
        if any(len(row) == 2 for row in agent.samples):
            self.warnings.append(
                f"Agent {agent.name!r}: its samples state no uncertainty, and are taken as exact."
            )
        samples = []
        for row in agent.samples:
            given, *rest = (
                [float(value) for value in entries(field)] * (ports // len(entries(field)))
                for field in (*row, 0.0, 0.0)[:4]
            )
            u = [adapter.network_input(one) for adapter, one in zip(adapters, given, strict=True)]
            samples.append((Sample if ports == 1 else PortSample)(*map(packed, [u, *rest])))
        return Prepared(agent.name, adapters, samples=tuple(samples))


def _setpoint(agent: SetpointAgent, ports: int) -> Prepared:
    path, adapter = agent.path(ports), Adapter(0.0, 1, -math.inf, math.inf)
    return Prepared(agent.name, (adapter,) * ports, ramp=Ramp(path.output(0.0), path.rate_at(0.0)))


def _input_range(
    agent: RunnableAgent, inlet: Port, given: tuple[float, float] | None
) -> tuple[float, float]:
    declared = (
        -math.inf if inlet.minimum is None else inlet.minimum,
        math.inf if inlet.maximum is None else inlet.maximum,
    )
    # Exporters write the largest float for "no limit".
    low, high = (x if abs(x) < 1e37 else x * math.inf for x in given or declared)
    if not low < high:
        raise agent.error(
            f"the FMU limits {inlet.name!r} to [{low:g}, {high:g}]",
            "Choose another input, or set input_range.",
        )
    return low, high


def _usual_duration(spec: InstanceSpec) -> float:
    """As long as the FMU's default experiment, or until its end from an earlier start."""
    stop = spec.fmu.description.default_stop
    return 0.0 if stop is None else max(spec.elapsed(stop), spec.fmu.declared_duration or 0.0)


def driven(spec: InstanceSpec, values: Mapping[str, Any]) -> list[str]:
    """The names among `values` of inputs that the network drives, and of whole arrays of them."""
    elements = Counter(name.rpartition("[")[0] for name in spec.inputs)
    return [
        name
        for name, value in values.items()
        if name in spec.inputs or elements[name] >= max(np.size(value), 2)
    ]


def require_tunable(spec: InstanceSpec, names: Sequence[str]) -> None:
    """Raise InputError unless the FMU lets these be set while it runs."""
    lookup = spec.fmu.lookup
    for name in names:
        variable = lookup.variable_of(name) or lookup.variable_of(f"{name}[1]")
        if variable is not None and not variable.tunable:
            tunable = [v.name for v in lookup.all if v.tunable and v.name not in spec.inputs]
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
