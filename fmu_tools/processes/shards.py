"""Shards whose instances are spread over this process and others."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fmu_tools.arrays import Bools, Floats, Ints
from fmu_tools.errors import FmuError
from fmu_tools.native.linking import conflicting
from fmu_tools.native.local import LocalShard
from fmu_tools.native.workspace import Workspace
from fmu_tools.processes.isolation import choose_treatment
from fmu_tools.processes.link import Link
from fmu_tools.processes.protocols import ChildLost
from fmu_tools.processes.session import Session
from fmu_tools.processes.supervisor import LocalChild
from fmu_tools.processes.timing import find_timing
from fmu_tools.shard import InstanceSpec, ShardLost, Value, by_instance, common_ports, with_timings


class RemoteShard:
    """Some instances of a shard, in another process. `begin_*` asks, and `finish` waits.

    With `single_use`, each start gets a new process, which holds the one instance directly and
    has folders of its own.
    """

    def __init__(
        self,
        connect: Callable[[], Link],
        specs: Sequence[InstanceSpec],
        positions: Sequence[int],
        *,
        single_use: bool = False,
    ) -> None:
        self.positions: Ints = np.array(positions, dtype=np.intp)
        self._specs = [specs[position] for position in positions]
        self._connect = connect
        self._single_use = single_use
        self._link: Link | None = None
        self._in_use = False

    def connect(self) -> Link:
        """Start the process, unless it is running."""
        if self._link is None:
            self._link = self._connect()
        return self._link

    def begin_start(self, inputs: Floats, max_steps: Floats, which: Bools) -> None:
        if self._single_use:
            self.close()
        link = self.connect()
        fresh = None if self._in_use else (self._specs, self._single_use)
        try:
            link.deliver(spec.fmu for spec in self._specs)
        except ChildLost as lost:
            raise lost.as_run_error() from None
        link.ask(_start_held, fresh, inputs, max_steps, which)
        self._in_use = True

    def begin_step(self, inputs: Floats, steps: Floats) -> None:
        self.connect().ask_quickly(_step_held, inputs.tobytes(), steps.tobytes())

    def finish(self) -> tuple[Floats, dict[int, FmuError]]:
        """Return the outputs, and the faults that are new, by position in the whole shard."""
        outputs, faults = self.answer()
        return np.frombuffer(outputs), {int(self.positions[i]): e for i, e in faults.items()}

    def answer(self) -> Any:
        try:
            return self.connect().answer()
        except ChildLost as lost:
            if lost.position is None:
                raise lost.as_run_error() from None
            error = lost.as_fmu_error(self._specs[lost.position])
            raise ShardLost(int(self.positions[lost.position]), error) from None
        except ShardLost as lost:
            raise ShardLost(int(self.positions[lost.position]), lost.error) from None

    def close(self) -> None:
        """End the instances in good order, since they may hold licences, and then the process."""
        if self._link is not None and self._in_use:
            self._link.ask(_close_held)
            self.finish()
        self.abandon()

    def abandon(self) -> None:
        if self._link is not None:
            self._link.close()
        self._link, self._in_use = None, False


class SpreadShard:
    """Implements `Shard` over instances here, and over `helpers` that hold the rest.

    Instances that need a process of their own get one, and so do FMUs whose libraries would clash.
    `busy` is the time that has been spent in `steps` calls of `step`.
    """

    def __init__(
        self, session: Session, specs: Sequence[InstanceSpec], helpers: Sequence[RemoteShard] = ()
    ) -> None:
        self.faults: dict[int, FmuError] = {}
        self.busy = 0.0
        self.steps = 0
        self._session = session
        self._specs = specs
        self._remotes = list(helpers)
        self._local: LocalShard | None = None
        self._here: Ints = np.arange(len(specs))
        self._outputs = np.full((len(specs), common_ports(specs)), np.nan)

    @property
    def local_count(self) -> int:
        return len(self._here)

    def start(
        self,
        inputs: Floats,
        max_steps: Floats,
        *,
        which: Bools | None = None,
        tolerant: bool = False,
    ) -> Floats:
        count = len(self._specs)
        rows = by_instance(inputs, self._outputs.shape)
        max_steps = np.broadcast_to(np.asarray(max_steps, float), count)
        local = self._local or self._arrange(rows, max_steps)
        if not self._remotes:
            return local.start(inputs, max_steps, which=which, tolerant=tolerant)
        chosen = np.ones(count, dtype=bool) if which is None else np.asarray(which, dtype=bool)
        for position in [position for position in self.faults if chosen[position]]:
            del self.faults[position]
        asked = [remote for remote in self._remotes if chosen[remote.positions].any()]
        for remote in asked:
            there = remote.positions
            remote.begin_start(rows[there].ravel(), max_steps[there], chosen[there])
        here = self._here
        own = rows[here].ravel()
        outputs = local.start(own, max_steps[here], which=chosen[here], tolerant=True)
        return self._gather(local, outputs, asked, tolerant)

    def step(self, inputs: Floats, h: float | Floats, *, tolerant: bool = False) -> Floats:
        local = self._local
        if local is None:
            raise RuntimeError("a shard must be started before it is stepped")
        began = time.perf_counter()
        if self._remotes:
            outputs = self._step_everywhere(local, inputs, h, tolerant)
        else:
            outputs = local.step(inputs, h, tolerant=tolerant)
        self.busy += time.perf_counter() - began
        self.steps += 1
        return outputs

    def set(self, values: Mapping[int, Mapping[str, Value]]) -> None:
        self._everywhere("set", values)

    def read(self, names: Mapping[int, Sequence[str]]) -> dict[int, list[float]]:
        return self._everywhere("read", names)

    def _everywhere(self, method: str, requests: Mapping[int, Any]) -> dict[int, Any]:
        """Pass each request to the shard that holds its instance, and gather the answers."""

        def share(positions: Ints) -> dict[int, Any]:
            return {i: requests[p] for i, p in enumerate(positions.tolist()) if p in requests}

        if not self._remotes:
            return dict(getattr(self._local, method)(requests) or {})
        asked = [(remote, own) for remote in self._remotes if (own := share(remote.positions))]
        for remote, own in asked:
            remote.connect().ask(_call_held, method, own)
        answers = [(remote.positions, remote.answer()) for remote, _ in asked]
        for _, answer in answers:
            if isinstance(answer, FmuError):
                raise answer
        answers.append((self._here, getattr(self._local, method)(share(self._here))))
        return {int(at[i]): one for at, answer in answers for i, one in (answer or {}).items()}

    def close(self) -> None:
        try:
            if self._local is not None:
                self._local.close()
            for remote in self._remotes:
                remote.close()
        finally:
            self.abandon()

    def abandon(self) -> None:
        """End the other processes without a further call to any FMU."""
        for remote in self._remotes:
            remote.abandon()

    def _arrange(self, rows: Floats, max_steps: Floats) -> LocalShard:
        session, specs = self._session, list(self._specs)
        for helper in self._remotes:
            helper.connect()
        held = [helper.positions for helper in self._remotes]
        own = np.setdiff1d(self._here, np.concatenate(held)) if held else self._here
        positions = self._separate_conflicting(own.tolist())
        find = partial(map, partial(find_timing, timeout=session.timeout))
        ready = with_timings([specs[position] for position in positions], find)
        treatments = choose_treatment(
            ready,
            rows[positions].tolist(),
            max_steps[positions].tolist(),
            session.timeout,
        )
        here: dict[int, bool] = {}
        for position, spec, (isolation, setting) in zip(positions, ready, treatments, strict=True):
            specs[position] = spec if setting == spec.setting else replace(spec, setting=setting)
            if isolation == "process":
                connect = partial(nested_link, session.timeout, fork=True)
                self._remotes.append(RemoteShard(connect, specs, [position], single_use=True))
            else:
                here[position] = isolation == "copy"
        self._here = np.array(list(here), dtype=np.intp)
        self._local = LocalShard(
            [specs[position] for position in here],
            session.trace,
            session.log,
            positions=list(here),
            private=list(here.values()),
        )
        if not self._remotes:
            self._local.faults = self.faults
        return self._local

    def _separate_conflicting(self, positions: list[int]) -> list[int]:
        """Give a process to each FMU that clashes with another. Return the other positions."""
        specs = self._specs
        fmus = {specs[position].fmu.sha256: specs[position].fmu for position in positions}
        clashing = conflicting(fmus.values()) & fmus.keys()
        for sha256 in sorted(clashing):
            # A copy of this process would hold whatever is loaded here.
            fork = sha256 not in conflicting([fmus[sha256]])
            connect = partial(nested_link, self._session.timeout, fork=fork)
            members = [position for position in positions if specs[position].fmu.sha256 == sha256]
            self._remotes.append(RemoteShard(connect, specs, members))
        return [position for position in positions if specs[position].fmu.sha256 not in clashing]

    def _step_everywhere(
        self, local: LocalShard, inputs: Floats, h: float | Floats, tolerant: bool
    ) -> Floats:
        rows = np.asarray(inputs, dtype=float).reshape(self._outputs.shape)
        steps = np.full(len(self._specs), h, dtype=float)
        # NaN marks an instance that has failed or was never started.
        steps[np.isnan(self._outputs[:, 0])] = 0.0
        if not (steps >= 0).all():
            raise ValueError("a step is negative or NaN")
        asked = []
        for remote in self._remotes:
            own_steps = steps[remote.positions]
            if np.count_nonzero(own_steps):
                remote.begin_step(rows[remote.positions], own_steps)
                asked.append(remote)
        outputs = local.step(rows[self._here].ravel(), steps[self._here], tolerant=True)
        return self._gather(local, outputs, asked, tolerant)

    def _gather(
        self, local: LocalShard, outputs: Floats, asked: list[RemoteShard], tolerant: bool
    ) -> Floats:
        ports = self._outputs.shape[1]
        self._outputs[self._here] = outputs.reshape(-1, ports)
        found = {int(self._here[index]): error for index, error in local.faults.items()}
        for remote in asked:
            outputs, faults = remote.finish()
            self._outputs[remote.positions] = outputs.reshape(-1, ports)
            found.update(faults)
        fresh = {
            position: found[position] for position in sorted(found.keys() - self.faults.keys())
        }
        self.faults.update(fresh)
        if fresh and not tolerant:
            raise next(iter(fresh.values()))
        return self._outputs.flatten()


def nested_link(timeout: float, *, fork: bool = False) -> Link:
    return Link(LocalChild(timeout, nested=True, fork=fork))


def _start_held(
    session: Session,
    fresh: tuple[Sequence[InstanceSpec], bool] | None,
    inputs: Floats,
    max_steps: Floats,
    which: Bools,
) -> tuple[bytes, dict[int, FmuError]]:
    if fresh is not None and fresh[1]:
        Workspace(session.folder, fresh[0][0])
        session.shard = LocalShard(fresh[0], session.trace, session.log)
    elif fresh is not None:
        session.shard = SpreadShard(session, fresh[0])
    outputs = session.shard.start(inputs, max_steps, which=which, tolerant=True)
    return outputs.tobytes(), session.shard.faults


def _step_held(session: Session, inputs: bytes, steps: bytes) -> tuple[bytes, dict[int, FmuError]]:
    shard = session.shard
    known = set(shard.faults)
    outputs = shard.step(np.frombuffer(inputs), np.frombuffer(steps), tolerant=True)
    return outputs.tobytes(), {i: error for i, error in shard.faults.items() if i not in known}


def _call_held(session: Session, method: str, requests: dict[int, Any]) -> Any:
    try:
        return getattr(session.shard, method)(requests)
    except FmuError as fault:
        return fault


def _close_held(session: Session) -> tuple[bytes, dict[int, Any]]:
    session.shard.close()
    return b"", {}
