"""The edges that a scenario's [graph] stands for."""

from collections.abc import Callable, Sequence
from itertools import combinations, pairwise
from pathlib import Path
from typing import Any, NamedTuple

from fmu_tools.errors import InputError
from fmu_tools.text import read_text
from passivenet_fmi.scenario import limits
from passivenet_fmi.scenario.asides import report_ignored
from passivenet_fmi.scenario.document import Document
from passivenet_fmi.scenario.names import Names
from passivenet_fmi.scenario.schema import Graph
from passivenet_fmi.scenario.sheet import parse_table, read_table
from passivenet_fmi.scenario.table import ENDS
from passivenet_fmi.scenario.workbook import is_workbook


class Edges(NamedTuple):
    """Pairs of names, and a function that says where the pair at a position was given."""

    pairs: list[tuple[str, str]]
    place: Callable[[int], str]


def read_edges(document: Document, graph: Graph, names: Names, order: Sequence[str]) -> Edges:
    """The edges between the agents' own names. Parallel ones are merged, or refused."""
    listed = _listed(document, graph, order)
    pairs = [(names.resolve(tail), names.resolve(head)) for tail, head in listed.pairs]
    if graph.kind is not None:
        return Edges(pairs, listed.place)
    firsts: dict[frozenset[str], int] = {}
    for edge, (tail, head) in enumerate(pairs):
        first = firsts.setdefault(frozenset((tail, head)), edge)
        if first != edge and graph.parallel != "merge" and tail in names and head in names:
            raise InputError(
                f"these agents are joined twice; the first time is at {listed.place(first)}",
                place=f"{listed.place(edge)}, from {tail!r} to {head!r}",
                remedy='Keep one of the two, or add parallel = "merge" under [graph] to take them '
                "as one edge with one gain. Edges act in both directions.",
            )
    kept = list(firsts.values())
    return Edges([pairs[edge] for edge in kept], lambda edge: listed.place(kept[edge]))


def _listed(document: Document, graph: Graph, names: Sequence[str]) -> Edges:
    given = [key for key in ("kind", "edges", "file") if getattr(graph, key) is not None]
    if len(given) != 1:
        raise document.error(
            ("graph",),
            f"the graph has {' and '.join(given) if given else 'no kind, edges or file'}",
            'Give exactly one of kind, edges and file, such as kind = "cycle".',
        )
    if graph.kind == "grid" and graph.columns is None:
        raise document.error(("graph", "kind"), "a grid needs columns", "Add columns = WIDTH.")
    if graph.kind != "grid" and graph.columns is not None:
        raise document.error(
            ("graph", "columns"), "columns is only for a grid", 'Remove it, or set kind = "grid".'
        )
    if graph.file is not None:
        return _read_file(document.file(("graph", "file"), graph.file), names, document.warnings)

    place = document.place("graph", given[0])
    if graph.edges is not None:
        limits.check_count(len(graph.edges), limits.EDGES, "edges", place=place)
        pairs = [(tail, head) for tail, head in graph.edges]
        return Edges(pairs, lambda edge: f"{place}, edge {edge + 1}")
    if graph.kind == "complete":
        limits.check_count(len(names) * (len(names) - 1) // 2, limits.EDGES, "edges", place=place)
    return Edges(_shape(graph, names), lambda edge: place)


def _shape(graph: Graph, names: Sequence[str]) -> list[tuple[str, str]]:
    if graph.columns is not None:
        pairs = []
        for number, name in enumerate(names):
            if (number + 1) % graph.columns and number + 1 < len(names):
                pairs.append((name, names[number + 1]))
            if number + graph.columns < len(names):
                pairs.append((name, names[number + graph.columns]))
        return pairs
    if graph.kind == "complete":
        return list(combinations(names, 2))
    if graph.kind == "star":
        return [(names[0], name) for name in names[1:]]
    # A cycle of two agents is one edge.
    closed = graph.kind == "cycle" and len(names) > 2
    return list(pairwise([*names, names[0]] if closed else names))


def _read_file(path: Path, names: Sequence[str], warnings: list[str]) -> Edges:
    options: dict[str, Any] = {"most_rows": limits.EDGES, "warnings": warnings, "agents": {*names}}
    if is_workbook(path):
        table = read_table(path, *ENDS, **options)
    else:
        text = read_text(path, limit=limits.TABLE_BYTES, warnings=warnings)
        if text.lstrip().startswith("<") or path.suffix.lower() in (".graphml", ".xml"):
            from passivenet_fmi.scenario.graphml import parse_graphml

            pairs, lines = parse_graphml(text, names, source=str(path))
            return Edges(pairs, lambda edge: f"{path}, line {lines[edge]}")
        table = parse_table(text, *ENDS, source=str(path), **options)
    ends = table.ends()
    others = [column for column in range(len(table.headers)) if column not in ends]
    weighted = " Edges have no weights: their gains come from [synthesis]."
    report_ignored(table, others, warnings, weighted * bool({"weight", "gain"} & {*table.keys}))
    return Edges(list(zip(*map(table.names, ends), strict=True)), table.place)
