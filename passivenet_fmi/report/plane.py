"""A formation of several ports in its plane, with the agents' paths."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.model.wiring import Wiring
from passivenet_fmi.plots.traces import (
    GREEN,
    GREY,
    Figure,
    axis,
    figure,
    label,
    line,
    lines,
    marks,
    unlisted,
)
from passivenet_fmi.report.motion import Motion
from passivenet_fmi.report.record import PortResult
from passivenet_fmi.report.wording import number

_MOST_PATHS, _PATH_POINTS = 100, 120
_MOST_AGENTS, _MOST_EDGES, _MOST_NAMES = 2_000, 4_000, 12
# A formation that travels this many times its size is too small to see along its whole way.
_FAR = 5


def planes(ports: Sequence[PortResult]) -> list[tuple[int, int]]:
    """The first two ports with one unit, or else the first two; and a side view of a third."""
    units = [port.output_unit for port in ports]
    pairs = list(combinations(range(len(ports)), 2))
    alike = [(i, j) for i, j in pairs if units[i] == units[j]]
    return [pair for pair in alike[:2] if pair[0] == alike[0][0]] or pairs[:1]


def wanted_places(wiring: Wiring, outputs: Floats, leader: int | None) -> Floats:
    """The formation fixes only differences. It is put on the leader, or where it fits best."""
    shifts = outputs - wiring.offsets
    means = np.column_stack([wiring.part_means(column) for column in shifts.T])
    if leader is not None:
        means[wiring.parts == wiring.parts[leader]] = shifts[leader]
    return wiring.offsets + means


def plane_figures(motion: Motion) -> dict[str, Figure]:
    """The figures by title. One that travels is drawn over the first view of the other plots."""
    scene, figures = motion.scene, {}
    if not (views := planes(scene.ports)):
        return {}
    finite = np.logical_and.accumulate((np.abs(motion.positions) < 1e100).all(axis=(1, 2)))
    rows = int(finite.sum())
    if scene.moving:
        rows = min(rows, int(np.searchsorted(motion.time, motion.end)) + 1)
    if not rows:
        return {}
    paths, end = motion.positions[:rows], float(motion.time[rows - 1])
    frames, origin = {"": paths}, scene.leader or 0
    plane = paths[..., views[0]]
    if scene.moving and np.ptp(plane, axis=(0, 1)).max() > _FAR * np.ptp(plane[-1], axis=0).max():
        frames[f", seen from {scene.names[origin]}"] = paths - paths[:, [origin]]
    for seen, frame in frames.items():
        for view in views:
            across, up = (scene.ports[j].output for j in view)
            is_close = bool(seen) or len(frames) == 1
            drawn = _view(motion, frame, view, end, with_names=is_close)
            figures[f"Paths in {across} and {up}{seen}"] = drawn
    return figures


def _view(
    motion: Motion, paths: Floats, view: tuple[int, int], end: float, *, with_names: bool
) -> Figure:
    scene, wiring = motion.scene, motion.scene.wiring_at(end)
    wanted = wanted_places(wiring, paths[-1], scene.leader)[:, view]
    first, last = paths[0][:, view], paths[-1][:, view]

    def path(agent: int) -> tuple[Floats, Floats]:
        x, y = _even_steps(paths[:, agent, view]).T
        return x, y

    def some(count: int, most: int) -> slice:
        return slice(None, None, max(1, -(-count // most)))

    count = wiring.agent_count
    size = float(np.clip(45 / np.sqrt(count), 3, 9))
    others = [a for a in range(count)[some(count, _MOST_PATHS)] if a not in motion.colours]
    dots, edges = some(count, _MOST_AGENTS), some(wiring.edge_count, _MOST_EDGES)
    ends = np.stack([last[wiring.tails[edges]], last[wiring.heads[edges]]], axis=2)
    data = [lines(map(path, others), "path")] if others else []
    data += [lines(((x, y) for x, y in ends), "edge", GREY, dash="dot")]
    data += [
        unlisted(line(*path(agent), label(wiring.names[agent]), colour, width=1.6))
        for agent, colour in motion.colours.items()
    ]
    colours = [motion.colours.get(agent, GREY) for agent in range(count)[dots]]
    data += [
        _places(first[dots], "start", GREY, size=size - 1, symbol="square-open"),
        _places(wanted[dots], "wanted place", GREEN, size=size * 1.9, symbol="circle-open"),
        _places(last[dots], f"at {number(end, 3)} s", GREY, size=size),
    ]
    data[-1]["marker"]["color"] = colours
    named = list(range(count) if count <= _MOST_NAMES else motion.colours)
    texts: Figure = {"mode": "text", "text": [label(wiring.names[a]) + "<br> " for a in named]}
    texts |= {"textposition": "top center", "cliponaxis": False, "hoverinfo": "skip"}
    # Where the agents end close together, their names would cover each other.
    is_crowded = np.ptp(last, axis=0).max() < 0.15 * np.ptp(paths[..., view], axis=(0, 1)).max()
    if with_names:
        data.append(
            unlisted(_places((first if is_crowded else last)[named], "names", GREY) | texts)
        )
    across, up = (axis(label(scene.ports[j].output), scene.ports[j].output_unit) for j in view)
    if scene.ports[view[0]].output_unit == scene.ports[view[1]].output_unit:
        up["scaleanchor"] = "x"
    return figure(data, across, up)


def _places(points: Floats, name: str, colour: str, **style: object) -> Figure:
    return marks(points[:, 0], points[:, 1], name, colour, **style)


def _even_steps(path: Floats) -> Floats:
    """Rows about equally far apart along the path, since most of a run is spent at rest."""
    steps = np.diff(path, axis=0, prepend=path[:1]) / (np.ptp(path, axis=0) + 1e-300)
    way = np.cumsum(np.hypot(*steps.T))
    rows = np.searchsorted(way, np.linspace(0, way[-1], _PATH_POINTS))
    return np.asarray(path[np.union1d(rows.clip(max=len(path) - 1), [len(path) - 1])])
