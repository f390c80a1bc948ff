"""Where a runner's children run: on this machine, or on a cluster."""

import os

from fmu_tools.processes.protocols import Child, Place
from fmu_tools.processes.supervisor import LocalChild


class ThisMachine:
    """The place with one child for each core that this process may use."""

    def __init__(self) -> None:
        affinity = getattr(os, "sched_getaffinity", None)
        self.size = len(affinity(0)) if affinity else os.cpu_count() or 1

    def open(self, timeout: float) -> Child:
        return LocalChild(timeout)

    def close(self) -> None:
        """There is nothing to disconnect from."""


def open_place(cluster: str | None) -> Place:
    if cluster is None:
        return ThisMachine()
    # Most runs need no cluster, and asyncio is slow to import.
    from fmu_tools.cluster import Cluster

    place: Place = Cluster(cluster)
    return place
