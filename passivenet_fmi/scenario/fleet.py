"""A table with one agent a row."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from fmu_tools.archive import Port
from passivenet_fmi.model.agents import Agent, RunnableAgent, SetpointAgent
from passivenet_fmi.model.ports import MOST_PORTS, PerPort, counted, entries, for_each_port, packed
from passivenet_fmi.scenario import limits
from passivenet_fmi.scenario.asides import is_remarks, report_ignored
from passivenet_fmi.scenario.parameters import read_columns
from passivenet_fmi.scenario.ports import ScenarioPorts
from passivenet_fmi.scenario.quantities import Quantity
from passivenet_fmi.scenario.sheet import read_table
from passivenet_fmi.scenario.table import column_key

_DRIVES = ("input_offset", "sign", "input_min", "input_max")
_PATHS = ("setpoint", "rate")


class Fleet:
    """The table of the entry at `index`. Its keys' columns are for all ports, or are numbered."""

    def __init__(self, path: Path, index: int, ports: ScenarioPorts, warnings: list[str]) -> None:
        self._index, self._ports, self._warnings = index, ports, warnings
        self._table = table = read_table(
            path, ("name",), most_rows=limits.AGENTS, warnings=warnings
        )
        self._names = table.names(table.column("name"))
        self._pattern = ports.agents[index]
        self._fmu = ports.checked_fmu(index) if isinstance(self._pattern, RunnableAgent) else None
        # A parameter keeps its column, even if it bears the name of one of our keys.
        variables = self._fmu.variables if self._fmu else ()
        theirs = {column_key(v.name) for v in variables if v.settable} - {"formation"}
        self._columns = {
            key: {n: c for n, c in table.numbered(key).items() if table.keys[c] not in theirs}
            for key in ("formation", *(_DRIVES if self._fmu else _PATHS))
        }

    def formation(self) -> dict[str, PerPort]:
        columns = self._columns["formation"]
        if not columns:
            return {}
        count = self._count() if columns.keys() != {0} else 1
        if columns.keys() not in ({0}, set(range(1, count + 1))):
            headers = ", ".join(self._table.headers[column] for column in columns.values())
            raise self._table.header_error(
                f"the formation has the columns {headers}, and the agents have {counted(count)}",
                f"Give formation1 to formation{count}." if count > 1 else "Give only formation.",
            )
        offsets = self._by_row("formation", [0.0] * count, lambda j: self._ports.unit("output", j))
        return dict(zip(self._names, map(packed, offsets), strict=True))

    def agents(self) -> list[Agent]:
        table, pattern = self._table, self._pattern
        taken = {table.column("name")}.union(*(c.values() for c in self._columns.values()))
        others = [column for column in range(len(table.headers)) if column not in taken]
        if isinstance(pattern, SetpointAgent):
            keys = self._paths(pattern, others)
        else:
            assert isinstance(pattern, RunnableAgent) and self._fmu is not None
            columns = read_columns(table, others, self._fmu, list(self._columns), self._warnings)
            keys = self._drives() if any(self._columns[key] for key in _DRIVES) else {}
            keys["parameters"] = [
                {**pattern.parameters, **{name: cells[row] for name, cells in columns.items()}}
                for row in range(len(table.rows))
            ]
        return [
            replace(pattern, name=name, place=table.place(row), **{k: keys[k][row] for k in keys})
            for row, name in enumerate(self._names)
        ]

    def _paths(self, pattern: SetpointAgent, others: Sequence[int]) -> dict[str, list[Any]]:
        table = self._table
        for column in (c for c in others if not is_remarks(table, c, self._columns)):
            raise table.header_error(
                f"a set point has no {table.headers[column]!r}",
                "Name the columns setpoint, rate or formation, or give the entry an fmu or model.",
            )
        if not (any(map(self._columns.get, _PATHS)) or pattern.signals) and (
            pattern.setpoint is None and pattern.rate is None
        ):
            raise table.header_error(
                "the entry has no fmu or model, and its table has no column setpoint",
                "Give the entry an fmu or a model, or add that column.",
            )
        report_ignored(table, others, self._warnings)
        keys = {}
        for key in filter(self._columns.get, _PATHS):
            given = for_each_port(key, getattr(pattern, key) or 0.0, self._count(), pattern.error)
            rows = self._by_row(key, given, lambda j, key=key: self._ports.path_unit(key, j))
            keys[key] = list(map(packed, rows))
        return keys

    def _drives(self) -> dict[str, list[Any]]:
        inlets = self._ports.of(self._index, "input")
        offsets, signs, ranges = zip(*self._pattern.drives(len(inlets)), strict=True)
        keys: dict[str, list[Any]] = {
            "input_offset": list(
                map(packed, self._by_row("input_offset", offsets, inlets.__getitem__))
            ),
            "sign": [
                packed([int(sign) if sign in (1, -1) else sign for sign in row])
                for row in self._by_row("sign", signs, lambda _: Port("a sign", "1"))
            ],
        }
        if self._columns["input_min"] or self._columns["input_max"]:
            ends = [given or inlet.limits for given, inlet in zip(ranges, inlets, strict=True)]
            lows, highs = (
                self._by_row(key, defaults, inlets.__getitem__)
                for key, defaults in zip(_DRIVES[2:], zip(*ends, strict=True), strict=True)
            )
            keys["input_range"] = [
                packed(list(zip(low, high, strict=True)))
                for low, high in zip(lows, highs, strict=True)
            ]
        return keys

    def _count(self) -> int:
        if self._fmu is not None:
            return len(self._ports.of(self._index, "input"))
        own = (len(entries(getattr(self._pattern, key))) for key in _PATHS)
        numbers = (number for columns in self._columns.values() for number in columns)
        return self._ports.count or min(max(*own, *numbers), MOST_PORTS)

    def _by_row(
        self, key: str, defaults: Sequence[float], unit: Callable[..., Port | None]
    ) -> list[tuple[float, ...]]:
        """Each row's value for each port. An empty offset, sign or limit leaves the entry's."""
        table, columns = self._table, self._columns[key]
        for number in (number for number in columns if number > len(defaults)):
            raise table.header_error(
                f"the column {table.headers[columns[number]]!r} is for port {number}, and the "
                f"agents have {counted(len(defaults))}",
                "Number the ports from 1, in the order of the inputs and outputs.",
            )
        by_port = []
        for port, default in enumerate(defaults):
            values = [default] * len(table.rows)
            for column in (columns[number] for number in (0, port + 1) if number in columns):
                cells = Quantity.of(table, column).values(
                    lambda port=port: unit(port),  # type: ignore[misc]
                    self._warnings,
                    difference=key in ("formation", "rate"),
                    blank=math.nan if key in _DRIVES else None,
                )
                values = [a if math.isnan(b) else b for a, b in zip(values, cells, strict=True)]
            by_port.append(values)
        return list(zip(*by_port, strict=True))
