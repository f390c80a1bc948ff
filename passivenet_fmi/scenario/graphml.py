"""The edges of a GraphML file.

NetworkX's reader keeps neither the edges' order nor their lines, and expands XML entities.
"""

from collections.abc import Sequence
from xml.parsers import expat

from fmu_tools.errors import InputError
from passivenet_fmi.scenario import limits

_NAME_ATTRIBUTES = ("name", "label")


def parse_graphml(
    text: str, names: Sequence[str], *, source: str
) -> tuple[list[tuple[str, str]], list[int]]:
    """Return the edges and their lines.

    Nodes go by their ids or, where those are not the agents' names, by their labels, as drawing
    programs save them.
    """
    reader = _Reader(source)
    try:
        # Editors leave blank lines before the XML declaration, which must come first.
        reader.skipped = text[: len(text) - len(text.lstrip())].count("\n")
        reader.parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        raise InputError(
            f"this is not valid XML: {expat.ErrorString(error.code)}",
            place=f"{source}, line {error.lineno + reader.skipped}",
            remedy="Export the graph again as GraphML.",
        ) from None
    if not reader.pairs:
        raise InputError(
            "the file has no edges",
            place=source,
            remedy="Give GraphML with <edge> elements, or a table with columns from and to.",
        )
    known = set(names)
    labels = {node: label.strip() for node, label in reader.labels.items() if label.strip()}
    ids = {end for pair in reader.pairs for end in pair}
    if ids <= known or known.isdisjoint(labels.values()):
        return reader.pairs, reader.lines
    return [(labels.get(a, a), labels.get(b, b)) for a, b in reader.pairs], reader.lines


class _Reader:
    def __init__(self, source: str) -> None:
        self.source = source
        self.skipped = 0
        self.pairs: list[tuple[str, str]] = []
        self.lines: list[int] = []
        self.labels: dict[str, str] = {}
        self._label_keys: set[str] = set()
        self._node: str | None = None
        self._labelled: str | None = None
        self.parser = expat.ParserCreate()
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self.parser.CharacterDataHandler = self._text
        self.parser.EntityDeclHandler = self._refuse_entity

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        self._labelled = None
        if tag == "key" and attributes.get("attr.name", "").casefold() in _NAME_ATTRIBUTES:
            self._label_keys.add(attributes.get("id", ""))
        elif tag == "node":
            self._node = attributes.get("id", "").strip()
        elif tag == "NodeLabel" or (tag == "data" and attributes.get("key") in self._label_keys):
            if self._node is not None and not self.labels.get(self._node, "").strip():
                self._labelled = self._node
        elif tag == "edge":
            self._add_edge(attributes)
        elif tag == "hyperedge":
            raise self._error("the graph has a hyperedge", "Join agents in pairs, with <edge>.")

    def _end(self, tag: str) -> None:
        self._labelled = None
        if tag.rpartition(":")[2] == "node":
            self._node = None

    def _text(self, text: str) -> None:
        if self._labelled is not None:
            self.labels[self._labelled] = self.labels.get(self._labelled, "") + text

    def _add_edge(self, attributes: dict[str, str]) -> None:
        if "source" not in attributes or "target" not in attributes:
            raise self._error("an edge lacks one of its ends", "Give it a source and a target.")
        self.pairs.append((attributes["source"].strip(), attributes["target"].strip()))
        self.lines.append(self.parser.CurrentLineNumber + self.skipped)
        limits.check_count(len(self.pairs), limits.EDGES, "edges", place=self.source)

    def _refuse_entity(self, name: str, *_: object) -> None:
        raise self._error(f"the file declares the XML entity {name!r}", "Write its text in place.")

    def _error(self, cause: str, remedy: str) -> InputError:
        line = self.parser.CurrentLineNumber + self.skipped
        return InputError(cause, place=f"{self.source}, line {line}", remedy=remedy)
