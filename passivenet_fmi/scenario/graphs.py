"""The edges that a scenario's [graph] stands for."""

from collections.abc import Callable, Sequence
from itertools import combinations, pairwise
from pathlib import Path
from typing import NamedTuple

from fmu_tools.text import read_text
from passivenet_fmi.scenario import limits
from passivenet_fmi.scenario.document import Document
from passivenet_fmi.scenario.schema import Graph
from passivenet_fmi.scenario.sheet import parse_table


class Edges(NamedTuple):
    """Pairs of names, and a function that says where the pair at a position was given."""

    pairs: list[tuple[str, str]]
    place: Callable[[int], str]


def read_edges(document: Document, graph: Graph, names: Sequence[str]) -> Edges:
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
    text = read_text(path, limit=limits.TABLE_BYTES, warnings=warnings)
    if text.lstrip().startswith("<") or path.suffix.lower() in (".graphml", ".xml"):
        from passivenet_fmi.scenario.graphml import parse_graphml

        pairs, lines = parse_graphml(text, names, source=str(path))
        return Edges(pairs, lambda edge: f"{path}, line {lines[edge]}")
    table = parse_table(text, ("from", "to"), most_rows=limits.EDGES, source=str(path))
    ends = table.column("from"), table.column("to")
    others = [header for column, header in enumerate(table.headers) if column not in ends]
    if others:
        warnings.append(f"{path}: ignored the columns {', '.join(map(repr, others))}.")
    return Edges(list(zip(*map(table.names, ends), strict=True)), table.place)
