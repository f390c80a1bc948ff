"""This machine's children, kept from one job to the next unless they crash, hang or leak."""

import os
from collections.abc import Sequence

from fmu_tools.processes.link import Link, Log
from fmu_tools.processes.supervisor import LocalChild


def usable_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


class Pool:
    """Each child imports `preload` while it waits for its first job, and logs to `log`."""

    def __init__(self, timeout: float, preload: Sequence[str], log: Log) -> None:
        self.log = log
        self._timeout = timeout
        self._preload = tuple(preload)
        self._links: list[Link] = []
        self._idle: list[Link] = []

    def fill(self, count: int) -> None:
        """Start children ahead of need."""
        self._idle += [self._open() for _ in range(count - len(self._idle))]

    def take(self) -> Link:
        return self._idle.pop(0) if self._idle else self._open()

    def give_back(self, link: Link, *, leaked: bool) -> None:
        if leaked:
            self.discard(link)
        else:
            self._idle.append(link)

    def discard(self, link: Link) -> None:
        link.close()
        if link in self._links:
            self._links.remove(link)

    def close(self) -> None:
        self._idle = []
        while self._links:
            self.discard(self._links[-1])

    def _open(self) -> Link:
        link = Link(LocalChild(self._timeout), log=self.log)
        self._links.append(link)
        link.preload(self._preload)
        return link
