"""Instances with several ports, wherever a shard runs."""

# ruff: noqa: F811
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from fmu_tools.archive import open_fmu
from fmu_tools.export import build_fmu
from fmu_tools.shard import InstanceSpec
from tests.support.faulty_fixtures import no_rule_broken, report, runner  # noqa: F401

STEPS = [0.01, 0.5, 0.03, 2.0]
FORCES = np.random.default_rng(0).uniform(-3, 3, (len(STEPS), 2, 3))


def play(runner, specs, inputs):
    """Return the outputs after each of the `STEPS`, by step, instance and port."""

    def job(shard, emit):
        shard.start(inputs[0].ravel(), np.full(len(specs), np.inf))
        return [shard.step(row.ravel(), h) for row, h in zip(inputs, STEPS, strict=True)]

    return np.reshape(runner.run(job, specs), inputs.shape)


@pytest.mark.parametrize("version", [2, 3])
def test_drones_follow_their_coupled_equations(runner, version):
    def rates(t, v, force, k):
        drag = (0.3 + 0.05 * np.hypot(np.linalg.norm(v), 1e-3)) * v
        return (force - drag + np.cross([0, 0, k], v)) / 1.5

    fmu = open_fmu(build_fmu("PassiveNet.Agents.Drone", fmi_version=version).path)
    # Not in the order in which the FMU declares them.
    ports, order, skews = (("Fz", "Fx", "Fy"), ("vz", "vx", "vy")), [2, 0, 1], (0.4, -1.0)
    specs = [InstanceSpec(f"drone{k}", fmu, *ports, {"k": k}) for k in skews]
    outputs = play(runner, specs, FORCES[:, :, order])
    for i, k in enumerate(skews):
        v = np.zeros(3)
        for step, h in enumerate(STEPS):
            v = solve_ivp(rates, (0, h), v, args=(FORCES[step, i], k), rtol=1e-11, atol=1e-12).y[
                :, -1
            ]
            assert_allclose(outputs[step, i], v[order], atol=1e-5)
