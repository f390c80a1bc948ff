"""Other variables, set and read while an instance runs. The test FMU checks the rules."""

# ruff: noqa: F811
import numpy as np
import pytest
from numpy.testing import assert_allclose

from fmu_tools.archive import open_fmu
from fmu_tools.errors import FmuError, InputError
from tests.support.faulty import faulty_fmu
from tests.support.faulty_fixtures import no_rule_broken, report, runner  # noqa: F401
from tests.support.faulty_jobs import instances, vehicle_truth
from tests.support.modelica import driven, export


def changing(changes, step=np.inf, names=("v",)):
    def job(shard, emit):
        rows, both = [], dict.fromkeys(range(2), names)
        for _ in range(2):  # a new start takes the changes back
            shard.start(np.zeros(2), np.full(2, step))
            rows.append(shard.step(np.ones(2), 0.5))
            shard.set({1: changes})
            shard.step(np.ones(2), 1e-5)
            shard.read(both)
            rows.append(shard.step(np.ones(2), 1.5 - 1e-5))
        return np.array(rows), shard.read(both)

    return job


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("kind", ["chatty", "exchange", "fixed", "once", "shared-state"])
def test_a_change_acts_as_the_equation_says(runner, kind, version):
    specs = instances(faulty_fmu("tunable", "second-input", kind, fmi_version=version), {}, {})
    job = changing({"w": 2.0, "load": -1.0}, 1e-3 if kind == "fixed" else np.inf, ("v", "w"))
    rows, read = runner.run(job, specs)
    truth = vehicle_truth([{}, {}], [[1.5, 1.5], [1.5, 2.0]], [0.5, 1.5])[1:]
    assert_allclose(rows, np.vstack([truth, truth]), atol=2e-7)
    assert_allclose([read[0], read[1]], [[truth[1, 0], 0.0], [truth[1, 1], 2.0]], atol=2e-7)


def test_a_change_that_the_fmu_forgets_is_refused(runner):
    def job(shard, emit):
        shard.start(np.zeros(1), np.full(1, np.inf))
        shard.step(np.zeros(1), 2.0)
        shard.set({0: {"w": 2.0}})
        shard.step(np.zeros(1), 1.0)

    with pytest.raises(InputError, match="'w'"):
        runner.run(job, instances(faulty_fmu("tunable", "forgetful"), {}))


def test_a_variable_that_cannot_be_read_names_its_agent(runner):
    with pytest.raises(FmuError, match="car0"):
        runner.run(changing({}, names=("w",)), instances(faulty_fmu("secretive"), {}, {}))


def test_an_exported_parameter_is_tunable_where_a_change_has_its_full_effect():
    path = export("""
        model M
          input Real u; output Real y;
          parameter Real T = 2, x0 = 1, unused = 0, trim = 1;
          parameter Real rate = 1/T;
          parameter Real bias(fixed = false);
          Real x(start = x0, fixed = true);
        initial equation
          bias = 2*trim;
        equation
          der(x) = -rate*x + u;
          y = x + bias - trim;
        end M;""")
    assert {v.name for v in open_fmu(path).variables if v.tunable} == {"u", "T"}
    with driven(path) as fmu:
        assert fmu.step(1.0).step(1.0, T=0.5)["x"] == pytest.approx(np.exp(-2.5), rel=1e-6)
