"""A real Dask cluster on loopback, started as the manual says. Each worker has its own cache."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager

import psutil

LOOPBACK_ONLY = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return value


@contextmanager
def closed_port():
    """An address that refuses connections: the port is ours, and nothing listens on it."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield f"tcp://127.0.0.1:{holder.getsockname()[1]}"


class DaskCluster:
    """A context manager. `workers` and `caches` are in the order of `add_workers`."""

    def __init__(self, folder, **scheduler_environment):
        self.folder, self._environment = folder, scheduler_environment
        self.workers, self.caches, self._processes = [], [], []

    def __enter__(self):
        from distributed import Client

        notice = self.folder / "scheduler.json"
        try:
            options = "--port", "0", "--scheduler-file", notice
            self.scheduler = self._launch("scheduler", *options, **self._environment)
            wait_for(lambda: notice.exists() and notice.read_text().endswith("}"))
            self.address = json.loads(notice.read_text())["address"]
            self.client = Client(self.address, set_as_default=False, timeout=60)
        except BaseException:
            self._kill()
            raise
        return self

    def __exit__(self, *_):
        try:
            self.client.close()
        finally:
            self._kill()

    def add_workers(self, count):
        for _ in range(count):
            self.caches.append(self.folder / f"cache{len(self.caches)}")
            options = self.address, "--no-nanny", "--nthreads", "1"
            cache = str(self.caches[-1])
            self.workers.append(self._launch("worker", *options, PASSIVENET_CACHE=cache))
        wait_for(lambda: len(self.client.nthreads()) == len(self.living()))
        return self.workers[-count:]

    def living(self):
        return [worker for worker in self.workers if worker.poll() is None]

    def children(self):
        """The processes that hold FMUs."""
        return [child for worker in self.living() for child in worker.children()]

    def tasks(self):
        """For each name on the dashboard, how many of its tasks have finished so far."""
        return self.client.run_on_scheduler(
            lambda dask_scheduler: {
                name: prefix.state_counts["memory"]
                for name, prefix in dask_scheduler.task_prefixes.items()
            }
        )

    def _launch(self, role, *arguments, **environment):
        with (self.folder / "log.txt").open("ab") as log:
            process = psutil.Popen(
                [sys.executable, "-m", "dask", role, *LOOPBACK_ONLY, *arguments],
                env={**os.environ, "TMPDIR": str(self.folder), **environment},
                stdout=log,
                stderr=subprocess.STDOUT,
            )
        self._processes.append(process)
        return process

    def _kill(self):
        for process in self._processes:
            if process.poll() is None:
                process.kill()
            process.wait()
