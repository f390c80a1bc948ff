"""The shard whose instances live in this process, or in its host under Wine."""

import ctypes
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from fmu_tools.arrays import Bools, Floats
from fmu_tools.errors import FmuError
from fmu_tools.native import stepping
from fmu_tools.native.faults import (
    die_if_crashed,
    instance_name,
    lost_value_error,
    read_log,
    status_error,
)
from fmu_tools.native.instance import Instance
from fmu_tools.native.layout import Batch, Call, CallFailed, Slot, Status, Trace
from fmu_tools.native.leaks import reserve_thread_keys
from fmu_tools.native.space import THIS_PROCESS, Space
from fmu_tools.native.windows import wine_space
from fmu_tools.shard import InstanceSpec, ShardLost, Value, by_instance, common_ports


class LocalShard:
    """Implements `Shard`. `positions` are the numbers by which `trace` names the instances.

    An instance that is `private` gets a copy of the library of its own at each start. Unless
    `lenient`, one that does not keep a value raises InputError: at its start, at its first step,
    or when it is started again.
    """

    def __init__(
        self,
        specs: Sequence[InstanceSpec],
        trace: Trace,
        log: Path,
        *,
        positions: Sequence[int] | None = None,
        private: Sequence[bool] | None = None,
        lenient: bool = False,
    ) -> None:
        count, ports = len(specs), common_ports(specs)
        positions, private = positions or range(count), private or [False] * count
        self.faults: dict[int, FmuError] = {}
        self._trace = trace
        self._log = log
        self._lenient = lenient
        wine = wine_space(trace, log) if any(spec.fmu.under_wine for spec in specs) else None
        # This process sees what the host does, so the two kinds of instance share one table.
        memory: Space = wine or THIS_PROCESS
        self._slots = memory.allocate(Slot * count)
        self.instances: list[Instance] = []
        seen: Counter[bytes] = Counter()
        for spec, slot, position, own in zip(specs, self._slots, positions, private, strict=True):
            name = instance_name(spec.name)
            seen[name] += 1
            unique = name if seen[name] == 1 else b"%s.%d" % (name, seen[name])
            slot.position = position
            space = memory if spec.fmu.under_wine else THIS_PROCESS
            self.instances.append(Instance(spec, unique, slot, trace, space, private=own))
        self._table = np.frombuffer(memoryview(self._slots), np.dtype(Slot))
        self._unconfirmed = np.zeros(0, dtype=np.intp)
        buffers = [memory.allocate(ctypes.c_double * (count * n)) for n in (ports, 1, ports)]
        self._inputs, self._steps, self._outputs = (np.frombuffer(buffer) for buffer in buffers)
        self._outputs[:] = np.nan
        self._rows = self._outputs.reshape(count, ports)
        self._batches: list[tuple[Batch, Callable[[], int]]] = []
        for space in dict.fromkeys(instance.space for instance in self.instances):
            batch = space.allocate(Batch)
            shared = map(space.address, (self._slots, *buffers))
            batch.slots, batch.inputs, batch.steps, batch.outputs = shared
            batch.count, batch.ports, batch.under_wine = count, ports, space is wine
            batch.trace = wine.host.trace if wine and space is wine else ctypes.addressof(trace)
            stepper = space.stepper(batch) or partial(self._step_in_python, batch)
            self._batches.append((batch, stepper))

    def start(
        self,
        inputs: Floats,
        max_steps: Floats,
        *,
        which: Bools | None = None,
        tolerant: bool = False,
    ) -> Floats:
        count = len(self.instances)
        chosen = list(range(count)) if which is None else np.flatnonzero(which).tolist()
        values = by_instance(inputs, self._rows.shape).tolist()
        limits = np.broadcast_to(max_steps, count).tolist()
        for index in chosen:
            instance = self.instances[index]
            needs_one = not instance.spec.fmu.interface.variable_step
            if not limits[index] > 0 or (needs_one and limits[index] == math.inf):
                raise ValueError(f"{limits[index]} cannot be the step of {instance.spec.name!r}")
        try:
            self._read_back([index for index in chosen if self._has_run(index)])
            self._free(chosen)
            for index in chosen:
                self.instances[index].load()
            with reserve_thread_keys():
                for index in chosen:
                    self.faults.pop(index, None)
                    try:
                        outputs = self.instances[index].start(values[index], limits[index])
                    except CallFailed as failure:
                        self._record(index, failure.status)
                    else:
                        self._rows[index] = outputs
                        self._refuse_losses(self.instances[index])
        finally:
            self._trace.call = Call.NONE
        held = [i for i in chosen if self.instances[i].lasting and i not in self.faults]
        self._unconfirmed = np.union1d(self._unconfirmed, np.array(held, dtype=np.intp))
        if not tolerant:
            for index in chosen:
                if index in self.faults:
                    raise self.faults[index]
        return self._outputs.copy()

    def step(self, inputs: Floats, h: float | Floats, *, tolerant: bool = False) -> Floats:
        self._inputs[:] = inputs
        if not (isinstance(h, float) and h >= 0):
            self._steps[:] = h
            h = math.nan
        failures = 0
        for batch, step_batch in self._batches:
            batch.step = h
            try:
                failures += step_batch()
            except OSError as error:
                die_if_crashed(error)
                raise
        if self._unconfirmed.size and failures >= 0:
            failures += self._confirm()
        if failures:
            self._collect(failures, tolerant)
        return self._outputs.copy()

    def set(self, values: Mapping[int, Mapping[str, Value]]) -> None:
        fresh = []
        for index, own in values.items():
            instance = self.instances[index]
            # A signal is set at every step, and one reading back shows that the FMU keeps it.
            fresh += [] if own.keys() <= instance.access.changed_names else [index]
            with self._reaching(index):
                instance.change(own)
        if fresh:
            self._unconfirmed = np.union1d(self._unconfirmed, fresh)

    def read(self, names: Mapping[int, Sequence[str]]) -> dict[int, list[float]]:
        found = {}
        for index, own in names.items():
            with self._reaching(index):
                found[index] = self.instances[index].access.read(own)
        return found

    @contextmanager
    def _reaching(self, index: int) -> Iterator[None]:
        if index in self.faults:
            raise self.faults[index]
        try:
            yield
        except CallFailed as failure:
            self._record(index, failure.status)
            raise self.faults[index] from None
        finally:
            self._trace.call = Call.NONE

    def close(self) -> None:
        try:
            self._free(range(len(self.instances)))
        finally:
            self._trace.call = Call.NONE

    def _confirm(self) -> int:
        """Read values back after each first step, in which some FMUs only begin. Count failures."""
        waiting, table = self._unconfirmed, self._table
        if (table["status"] == Status.FATAL).any():
            return 0
        waiting = waiting[table["live"][waiting] != 0]
        moved = np.array([self._has_run(index) for index in waiting.tolist()], dtype=bool)
        self._unconfirmed = waiting[~moved]
        return self._read_back(waiting[moved].tolist())

    def _has_run(self, index: int) -> bool:
        slot = (instance := self.instances[index]).slot
        return bool(slot.live and slot.time > slot.origin and not instance.awaits_step)

    def _read_back(self, chosen: list[int]) -> int:
        failures = 0
        try:
            for index in chosen:
                instance = self.instances[index]
                try:
                    instance.lost += instance.losses(instance.lasting)
                except CallFailed as failure:
                    instance.slot.live, instance.slot.status = False, failure.status
                    failures += 1
                self._refuse_losses(instance)
        finally:
            self._trace.call = Call.NONE
        return failures

    def _refuse_losses(self, instance: Instance) -> None:
        if instance.lost and not self._lenient:
            loss = instance.lost[0]
            raise lost_value_error(instance.spec, loss.variable, loss.given, loss.found)

    def _step_in_python(self, batch: Batch) -> int:
        h = batch.step
        steps = self._steps.tolist() if math.isnan(h) else [h] * len(self.instances)
        inputs = self._inputs.reshape(self._rows.shape).tolist()
        return stepping.step_batch(self.instances, inputs, steps, self._rows)

    def _free(self, chosen: Sequence[int]) -> None:
        for index in chosen:
            try:
                self.instances[index].free()
            except CallFailed as failure:
                self._record(index, failure.status)

    def _collect(self, failures: int, tolerant: bool) -> None:
        if failures < 0:
            raise ValueError("a step is negative or NaN")
        statuses = self._table["status"]
        fresh = [index for index in np.flatnonzero(statuses).tolist() if index not in self.faults]
        for index in fresh:
            self._record(index, int(statuses[index]))
        if not tolerant:
            raise self.faults[fresh[0]]

    def _record(self, index: int, status: int) -> None:
        instance = self.instances[index]
        slot = instance.slot
        slot.live, slot.status = False, status
        self._rows[index] = np.nan
        error = status_error(instance.spec, status, slot.call, slot.time, read_log(self._log))
        if status == Status.FATAL:
            raise ShardLost(slot.position, error)
        self.faults[index] = error
