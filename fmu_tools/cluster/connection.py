"""A client of a Dask scheduler, which submits our functions and says what is wrong."""

import logging
import pickle
import sys
import time
import warnings
from collections.abc import Callable
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import cloudpickle

from fmu_tools.errors import InputError, PassivenetError, RunError

_RUN_AGAIN = "Finished experiments are kept."
_NO_WORKERS_SETTING = "distributed.scheduler.no-workers-timeout"
_CONNECT_SETTING = "distributed.comm.timeouts.connect"
# Asking the scheduler for its workers is a round trip, so it is not done at each poll.
_CHECK_SECONDS = 1.0

_log = logging.getLogger(__name__)


class Connection:
    """A `direct` one talks to the workers past the scheduler, and is the process's default client.

    Dask's actors need both, so such a connection is made only in a process of our own.
    """

    def __init__(self, address: str, *, direct: bool = False) -> None:
        self.place = f"cluster {address!r}"
        self.client = _connect(address, self.place, direct)

    def close(self) -> None:
        self.client.close()

    def threads(self) -> dict[str, int]:
        """The threads of each worker that there is now."""
        try:
            if self.client.status != "running":
                raise ConnectionError(f"the connection is {self.client.status}")
            return dict(self.client.nthreads())
        except OSError as error:
            raise RunError(
                f"the scheduler was lost: {error}",
                place=self.place,
                remedy=f"Start the cluster, and run again. {_RUN_AGAIN}",
            ) from error

    def submit(self, call: Callable[..., Any], *futures: Any, key: object, **options: Any) -> Any:
        """Return the future of call(*the results of `futures`) on a worker."""
        request = cloudpickle.dumps(call)
        try:
            with warnings.catch_warnings():
                # Dask's advice is to scatter large data, which would be lost with its worker.
                warnings.filterwarnings("ignore", "Sending large graph")
                return self.client.submit(
                    _launcher(), _release(), request, *futures, key=key, **options
                )
        except Exception:
            self.threads()
            raise

    def wait(self, future: Any, watchdog: Callable[[], None] | None = None) -> Any:
        """Return the result of a future, or raise what became of its task."""
        watchdog, seconds = watchdog or self.watchdog(), _CHECK_SECONDS
        while True:
            try:
                return future.result(timeout=seconds)
            except Exception as error:
                if not isinstance(error, TimeoutError) or future.status == "error":
                    raise self._explain(future, error) from None
            # The time limit also cuts the transfer of a result short.
            seconds = 2 * seconds if future.status == "finished" else _CHECK_SECONDS
            watchdog()

    def watchdog(self) -> Callable[[], None]:
        """Return a function to call while tasks wait. It raises once no worker will come."""
        setting = _NO_WORKERS_SETTING if _seconds(_NO_WORKERS_SETTING) else _CONNECT_SETTING
        limit, checked, missed = _seconds(setting), time.monotonic(), 0

        def check() -> None:
            nonlocal checked, missed
            if time.monotonic() - checked < _CHECK_SECONDS:
                return
            # Checks are counted, not seconds, so that a pause of this process does not count.
            checked, missed = time.monotonic(), 0 if self.threads() else missed + 1
            if missed == 1:
                _log.info("Waiting up to %g s for the cluster to start a worker", limit)
            if missed * _CHECK_SECONDS > limit:
                raise RunError(
                    f"it has no workers, and none came in {limit:g} s",
                    place=self.place,
                    remedy="Start workers with `dask worker ADDRESS`, where passivenet-fmi is "
                    "installed. To wait longer for an adaptive cluster, set "
                    "DASK_DISTRIBUTED__SCHEDULER__NO_WORKERS_TIMEOUT=30min here.",
                )

        return check

    def _explain(self, future: Any, error: Exception) -> Exception:
        from distributed import KilledWorker

        if isinstance(error, ImportError):
            return InputError(
                f"this machine has {_release()}, and the worker has {error}",
                place=f"{self.place}, worker {error.path}",
                remedy="Give every worker the same Python and passivenet-fmi[cluster].",
            )
        if isinstance(error, KilledWorker):
            return RunError(
                f"each worker that ran one task was lost, {error.allowed_failures + 1} in all "
                f"and {error.last_worker.address} last",
                place=self.place,
                remedy="See the workers' logs. If they are often taken away, raise the scheduler's "
                f"`distributed.scheduler.allowed-failures`. {_RUN_AGAIN}",
            )
        if isinstance(error, PassivenetError):
            return error
        self.threads()
        return RunError(
            f"the task {future.key} failed: {error!r}",
            place=self.place,
            remedy=f"See the logs of the scheduler and the workers, and run again. {_RUN_AGAIN}",
        )


def _launcher() -> Callable[..., Any]:
    """Return the function of every task. It is a local one, so that it is pickled whole.

    The scheduler thus needs nothing of ours, and a worker that lacks it fails only the task.
    """

    def launch(ours: str, request: bytes, *arguments: Any) -> Any:
        from distributed import get_worker

        try:
            from fmu_tools.cluster.connection import _release

            call = pickle.loads(request) if (theirs := _release()) == ours else None
        except (ImportError, AttributeError) as error:
            call, theirs = None, f"none that works ({error})"
        if call is None:
            raise ImportError(theirs, path=get_worker().address)
        return call(*arguments)

    return launch


def _release() -> str:
    """What must be the same at both ends, since jobs travel as pickled code."""
    try:
        release = version("passivenet-fmi")
    except PackageNotFoundError:
        release = "from a checkout"
    return f"passivenet-fmi {release} on Python {sys.version_info.major}.{sys.version_info.minor}"


def _seconds(setting: str) -> float:
    from dask import config
    from dask.utils import parse_timedelta

    return float(parse_timedelta(config.get(setting, None)) or 0)


def _connect(address: str, place: str, direct: bool) -> Any:
    try:
        from distributed import Client
        from distributed.comm.addressing import get_address_host_port
    except ImportError as error:
        raise InputError(
            "Dask is not installed",
            place=place,
            remedy='Install it with: pip install "passivenet-fmi[cluster]"',
        ) from error
    try:
        # Given no address, Dask would start a cluster of its own.
        host, port = get_address_host_port(address, strict=True)
        if not host or not 0 < port < 65536:
            raise ValueError("it needs a host and a port")
    except (ValueError, TypeError, NotImplementedError) as error:
        raise InputError(
            f"this is no scheduler's address: {error}",
            place=place,
            remedy="Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786.",
        ) from error
    _log.info("Connecting to the Dask scheduler at %s", address)
    client: Any = Client
    try:
        return client(
            address,
            set_as_default=direct,
            direct_to_workers=direct,
            timeout=_seconds(_CONNECT_SETTING),
        )
    except (OSError, RuntimeError) as error:
        raise RunError(
            f"the scheduler cannot be reached: {error}",
            place=place,
            remedy="Start it with `dask scheduler`, check the address, or run without a cluster.",
        ) from error
