"""Run a job in this child, with all its instances on a cluster's workers."""

import contextlib
from collections.abc import Sequence
from functools import partial

from fmu_tools.cluster.actors import open_children
from fmu_tools.cluster.connection import Connection
from fmu_tools.processes.jobs import WholeJob, run_whole
from fmu_tools.processes.link import Link, Report
from fmu_tools.processes.session import Session
from fmu_tools.processes.shards import RemoteShard, SpreadShard
from fmu_tools.shard import InstanceSpec


def run_on_actors(
    session: Session,
    job: WholeJob,
    specs: Sequence[InstanceSpec],
    workers: int | None,
    address: str,
) -> Report:
    with contextlib.closing(Connection(address, direct=True)) as connection:
        children = open_children(connection, workers, len(specs), session.timeout)
        remotes = [
            RemoteShard(
                partial(Link, child, remote=True), specs, range(k, len(specs), len(children))
            )
            for k, child in enumerate(children)
        ]
        return run_whole(session, job, SpreadShard(session, specs, remotes))
