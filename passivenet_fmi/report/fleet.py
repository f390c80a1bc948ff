"""Sort the agents into kinds that share a plot, and find the unusual ones."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.plots.traces import COLOURS, per
from passivenet_fmi.report.ports import each, ports_of, resting_inputs, table
from passivenet_fmi.report.record import AgentResult, RunRecord
from passivenet_fmi.report.wording import number, with_unit, worst_edges

_MOST_KINDS, _MOST_DRAWN = 4, 40
# A figure is unusual this many robust standard deviations from the median of this many agents.
_DEVIATIONS, _FEWEST = 3.5, 5
# And by this factor, since among nearly equal agents any difference would be.
_FACTOR = 1.5
_MOST_FOR_ONE_REASON = 2


@dataclass(frozen=True)
class Kind:
    """`members` are numbers of agents. Those `drawn` are the named ones and a spread of others."""

    title: str
    members: list[int]
    drawn: list[int]


@dataclass(frozen=True)
class Fleet:
    """The agents with `colours` are named in every plot. `remarks` say what is unusual."""

    kinds: list[Kind]
    colours: dict[int, str]
    remarks: dict[int, list[str]]


def fmu_name(agent: AgentResult) -> str | None:
    return (agent.origin.model or PurePath(agent.origin.fmu).name) if agent.origin else None


def sort_out(result: RunRecord) -> Fleet:
    kinds, remarks = _kinds(result.agents), defaultdict(list)
    chosen = [i for i, agent in enumerate(result.agents) if agent.setpoint is not None][:1]
    for found in _findings(result, list(kinds.values())):
        for agent, remark in found:
            remarks[agent].append(remark)
        chosen += [agent for agent, _ in found[:_MOST_FOR_ONE_REASON]]
    if len(result.agents) <= len(COLOURS):
        chosen = list(range(len(result.agents)))
    colours = dict(zip(dict.fromkeys(chosen), COLOURS, strict=False))
    return Fleet(
        [Kind(title, own, _drawn(result.agents, own, colours)) for title, own in kinds.items()],
        colours,
        dict(remarks),
    )


def _kinds(agents: Sequence[AgentResult]) -> dict[str, list[int]]:
    titles = {
        number: fmu_name(agent) or "Tables of samples"
        for number, agent in enumerate(agents)
        if agent.setpoint is None
    }
    counts = Counter(titles.values()).most_common()
    if len(counts) > _MOST_KINDS:
        counts = [(title, count) for title, count in counts[: _MOST_KINDS - 1] if count > 1]
    kinds: dict[str, list[int]] = {title: [] for title, _ in counts}
    for agent, title in titles.items():
        kinds.setdefault(title if title in kinds else "Various models", []).append(agent)
    return kinds


def _drawn(agents: Sequence[AgentResult], members: list[int], colours: dict[int, str]) -> list[int]:
    """Evenly through the time scales, from the quickest to the slowest."""
    ranked = sorted(members, key=lambda agent: agents[agent].time_scale or 0.0)
    places = np.linspace(0, len(ranked) - 1, _MOST_DRAWN).round().astype(int)
    return sorted({ranked[place] for place in places} | (colours.keys() & members))


def _findings(result: RunRecord, kinds: list[list[int]]) -> Iterator[list[tuple[int, str]]]:
    """For each reason to stand out, the weightiest first: the agents, the clearest first."""
    agents, ports = result.agents, ports_of(result)
    numbers = {agent.name: number for number, agent in enumerate(agents)}
    wanted = dict.fromkeys(numbers[step.agent] for step in result.next_experiments)
    tested = [(i, agent.passivity) for i, agent in enumerate(agents) if agent.passivity]
    tested.sort(key=lambda pair: -(pair[1].input_shortage or np.inf))
    for remark, some in (
        ("needs more experiments", list(wanted)),
        ("not passive", [agent for agent, found in tested if found.violations]),
        ("passivity was not tested", [agent for agent, found in tested if not found.tests]),
    ):
        # What most agents share singles nobody out.
        yield [(agent, remark) for agent in some if 2 * len(some) <= len(agents)]
    for members in kinds:
        own = [agents[agent] for agent in members]
        scales = np.array([agent.time_scale for agent in own], dtype=np.float64)
        yield _outliers(members, scales, "time scale", "s", small_too=True)
        if len(ports) == 1:
            gains, unit = (
                np.array([_steady_gain(agent) for agent in own]),
                per(ports[0].output_unit, ports[0].input_unit),
            )
            yield _outliers(members, gains, "steady response", unit, small_too=True)
        offsets = table([agent.input_offset for agent in own], len(ports))
        efforts = np.abs(resting_inputs(own, len(ports)) - offsets)
        for port, column in zip(ports, efforts.T, strict=True):
            yield _outliers(
                members, column, "effort" + f" in {port.input}" * (len(ports) > 1), port.input_unit
            )
    for edge in worst_edges(result, 1 if len(agents) > len(COLOURS) else 0):
        yield [(numbers[end], "on the worst edge") for end in (edge.tail, edge.head)]


def _steady_gain(agent: AgentResult) -> float:
    """Where the fitted model's step response ends, or NaN if it does not."""
    if (model := agent.linear_model) is None or any(real >= 0 for real, _ in model.poles):
        return np.nan
    modes = zip(model.residues, model.poles, strict=True)
    return each(model.feedthrough)[0] - sum(complex(*r) / complex(*pole) for r, pole in modes).real


def _outliers(
    members: list[int], sizes: Floats, name: str, unit: str | None, *, small_too: bool = False
) -> list[tuple[int, str]]:
    """The furthest out, and others by the modified z-score: of the logarithms if `small_too`."""
    known = np.flatnonzero(sizes > 0 if small_too else sizes >= 0)
    if len(known) < _FEWEST:
        return []
    usual, own = float(np.median(sizes[known])), sizes[known]
    gaps = np.abs(np.log(own / usual)) if small_too else own - usual
    limit = _DEVIATIONS * 1.4826 * np.median(np.abs(gaps))
    far = ((gaps > limit) | (gaps == gaps.max())) & (
        (own > _FACTOR * usual) | (small_too & (_FACTOR * own < usual))
    )
    median = with_unit(number(usual, 3), unit)
    return [
        (
            members[row],
            f"{name}: {with_unit(number(sizes[row], 3), unit)}, where the median is {median}",
        )
        for row in known[far][np.argsort(-gaps[far], kind="stable")]
    ]
