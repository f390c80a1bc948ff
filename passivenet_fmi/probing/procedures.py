"""Procedures that are written for one agent, and run on many side by side."""

from collections.abc import Callable, Generator, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from fmu_tools.arrays import Bools, Floats

Request = TypeVar("Request")
Reply = TypeVar("Reply")
Outcome = TypeVar("Outcome")


def side_by_side(
    procedures: Mapping[int, Generator[Request, Reply, Outcome]],
    run: Callable[[Mapping[int, Request]], Mapping[int, Reply]],
) -> Iterator[dict[int, Outcome]]:
    """Each agent's procedure yields the run that it wants next, and is sent the result.

    All the runs that are wanted at one time are made together. Outcomes are yielded as they come.
    """
    requests = {agent: next(procedure) for agent, procedure in procedures.items()}
    while requests:
        replies, requests, outcomes = run(requests), {}, {}
        for agent, reply in replies.items():
            try:
                requests[agent] = procedures[agent].send(reply)
            except StopIteration as end:
                outcomes[agent] = end.value
        if outcomes:
            yield outcomes


def columns(
    requests: Mapping[int, tuple[Any, ...]], count: int, ports: int = 1
) -> tuple[Bools, Floats]:
    """Who takes part, and each field of the requests as a row. The others get a stand-in.

    A row has an entry for each signal. A field may be an array with one for each port.
    """
    which = np.zeros(count, dtype=bool)
    which[list(requests)] = True
    stand_in = next(iter(requests.values()))
    everyone = [requests.get(agent, stand_in) for agent in range(count)]
    if ports == 1:
        return which, np.array(everyone, dtype=float).T.copy()
    rows = np.empty((len(stand_in), count, ports))
    for agent, request in enumerate(everyone):
        for field, value in enumerate(request):
            rows[field, agent] = value
    return which, rows.reshape(len(stand_in), -1)
