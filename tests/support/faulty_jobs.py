"""Jobs for the runner's tests. A child imports this module, so it must stay light."""

import os
from functools import partial

import numpy as np

from fmu_tools.archive import open_fmu
from fmu_tools.shard import InstanceSpec

# Of the "typed" FMU of FMI 3: elements out of order, with single precision between them.
MIXED_PORTS = ("us[2]", "u32", "us[1]"), ("ys[2,1]", "y32", "ys[1,2]")


def instances(path, *values, ports=("u", "y"), kind=None, name="car", **fields):
    """One spec for each mapping of values, named car0, car1, ..."""
    fmu = open_fmu(path, kind=kind)
    return [
        InstanceSpec(f"{name}{i}", fmu, *ports, given, **fields) for i, given in enumerate(values)
    ]


def play(runner, specs, inputs, steps, max_steps=np.inf):
    """Start under inputs[0], hold inputs[k] for steps[k], and return the outputs at all times."""
    shape = (len(steps), sum(spec.ports for spec in specs))
    inputs = np.broadcast_to(np.asarray(inputs, dtype=float), shape)
    limits = np.broadcast_to(np.asarray(max_steps, dtype=float), len(specs))
    return runner.run(partial(_play, inputs, steps, limits), specs)


def _play(inputs, steps, max_steps, shard, emit):
    first = shard.start(inputs[0], max_steps)
    return np.array([first, *(shard.step(u, h) for u, h in zip(inputs, steps, strict=True))])


def hold(shard, payloads, *, h=1.0, max_step=np.inf):
    """For `each`: a payload is (input, steps), and its outcome is (last output, process id)."""
    inputs, counts = np.array(payloads, dtype=float).T
    shard.start(inputs, np.full(len(inputs), max_step))
    for done in range(1, int(counts.max()) + 1):
        outputs = shard.step(inputs, np.where(counts >= done, h, 0.0))
        yield {int(i): (outputs[i], os.getpid()) for i in np.flatnonzero(counts == done)}


def outcomes(runner, job, specs, payloads):
    """Return the outcomes of `each` in order, having checked that each index came once."""
    found = [item for batch in runner.each(job, specs, payloads) for item in batch.items()]
    assert sorted(index for index, _ in found) == list(range(len(specs)))
    return [outcome for _, outcome in sorted(found, key=lambda item: item[0])]


def mixed_truth(values, inputs, steps):
    """The same as `play` for vehicles with `MIXED_PORTS`."""
    forces = np.reshape(inputs, (len(steps), -1, 3)) @ [10, 1, 1]
    return np.kron(vehicle_truth(values, forces, steps), [4, 1, 2])


def vehicle_truth(values, inputs, steps):
    """The same as `play` for vehicles, by SciPy on the equation."""
    from scipy.integrate import solve_ivp

    c, w, v = (
        np.array([given.get(name, default) for given in values], dtype=float)
        for name, default in (("c", 1), ("w", 0), ("v0", 0))
    )
    rows = [v]
    for u, h in zip(np.broadcast_to(inputs, (len(steps), len(values))), steps, strict=True):
        solution = solve_ivp(
            lambda _, v, u=u: u + w - c * np.abs(v) * v,
            (0, h),
            rows[-1],
            "DOP853",
            rtol=1e-12,
            atol=1e-13,
        )
        rows.append(solution.y[:, -1])
    return np.array(rows)
