"""The main job on FMUs that need care: two lags dx/dt = -x + u + w, whose loads are 2 apart.

The error at gain a is 2/(1 + 2a), so epsilon = 0.1 takes a gain of 9.5.
"""

import json
import zipfile
from dataclasses import replace

import pytest
from lxml import etree

import passivenet_fmi as pn
from passivenet_fmi.export.design import export_ssp
from passivenet_fmi.plant.prepare import prepare
from tests.support import outside
from tests.support.command import passivenet
from tests.support.faulty import faulty_fmu, linked_fmu
from tests.support.faulty_fixtures import no_rule_broken, report  # noqa: F401

LAG = {"c": 0, "d": 1}


def pair(path, loads=(1.0, -1.0), **keys):
    return [
        pn.FmuAgent(path, name=name, parameters={**LAG, "w": w}, **keys)
        for name, w in zip(("one", "two"), loads, strict=True)
    ]


def design(agents, out=None):
    result = pn.run(pn.Scenario(pn.Network(agents, [(0, 1)]), epsilon=0.1), out=out)
    gain = result.edges[0].gain
    assert result.verdict == "met"
    assert 9.5 <= gain <= 1.05 * 9.5
    assert result.error == pytest.approx(2 / (1 + 2 * gain), abs=1e-3)
    return result


def exported(folder):
    export_ssp(folder, folder / "pair.ssp")
    with zipfile.ZipFile(folder / "pair.ssp") as archive:
        return etree.fromstring(archive.read("SystemStructure.ssd"))


def period(folder):
    experiment = exported(folder).find("{*}DefaultExperiment")
    return float(experiment.get("startTime")), float(experiment.get("stopTime"))


@pytest.mark.parametrize(
    ("kind", "version"),
    [
        ("resets-in-setup floats-in-new whole-days", 2),
        ("deck-at-hand works-to-the-stop open-ended", 2),
        ("multiples", 3),
        ("input-clock exchange", 3),
    ],
)
def test_the_least_gain_is_found(kind, version):
    design(pair(faulty_fmu(*kind.split(), fmi_version=version)))


@pytest.mark.parametrize("kind", ["iterates exchange", "ripples"])
def test_a_solvers_own_ripple_is_not_chased(kind):
    result = design(pair(faulty_fmu(*kind.split()), loads=(0.0, -2.0)))
    assert all(0 < agent.simulated_seconds < 10_000 for agent in result.agents)


def test_two_fmus_with_helpers_of_one_name():
    design([pn.FmuAgent(linked_fmu("helper", w), name=str(w), parameters=LAG) for w in (1, -1)])


def test_a_calendar_start_is_recorded_and_exported(tmp_path):
    one, two = pair(faulty_fmu("calendar"))
    result = design([one, two], tmp_path)
    assert result.settling_time < 1e3
    assert result.agents[1].origin.start_time == 1.7e9
    assert period(tmp_path) == (1.7e9, 1.7e9 + 4 * result.settling_time)
    design([one, replace(two, start_time=2e9)], tmp_path)
    with pytest.raises(pn.InputError, match="same `start_time`"):
        export_ssp(tmp_path, tmp_path / "pair.ssp")


def test_periods_are_in_seconds_when_the_fmu_counts_hours(tmp_path):
    result = design(pair(faulty_fmu("hours", fmi_version=3)), tmp_path)
    # A lag of one hour under the sampled gain 2a is stable up to log((2a + 1)/(2a - 1)) hours.
    assert result.sample_period == pytest.approx(3600 / result.edges[0].gain, rel=0.1)
    with pytest.raises(pn.InputError, match="units of 3600 s"):
        export_ssp(tmp_path, tmp_path / "pair.ssp")


def test_the_keys_of_a_scenario_reach_the_result_and_the_archive(tmp_path):
    agents = "".join(
        f"""
        [[agents]]
        name = "{name}"
        fmu = {json.dumps(str(outside.gemseo_fmu("add")))}
        input = "u1"
        parameters = {{ u2 = {level} }}
        interface = "model-exchange"
        start_time = 5.0
        stop_time = 1e14
        """
        for name, level in (("one", 1.0), ("two", -1.0))
    )
    (tmp_path / "pair.toml").write_text(f'goal.epsilon = 0.1\ngraph.kind = "path"\n{agents}')
    origin = pn.run(tmp_path / "pair.toml", out=tmp_path).agents[1].origin
    assert (origin.interface, origin.start_time, origin.stop_time) == ("model-exchange", 5, 1e14)
    assert period(tmp_path) == (5, 1e14)
    assert exported(tmp_path).find(".//{*}Component").get("implementation") == "ModelExchange"


def test_the_flags_of_inspect_and_probe(tmp_path):
    path = faulty_fmu("whole-days", "calendar")
    done = passivenet("inspect", path, "--stop-time", 1.7e9 + 100, cwd=tmp_path)
    assert done.returncode == 2
    assert "the run must last whole days" in done.stderr
    done = passivenet("probe", path, "--start-time", 2e9, "--stop-time", 1e9, cwd=tmp_path)
    assert done.returncode == 2
    assert "a later `stop_time`" in done.stderr


def test_the_advised_input_offset_helps():
    path = faulty_fmu("divides", "tight-lipped")
    with pytest.raises(pn.FmuError, match=r"`input_offset = 300`(.|\n)*division by zero"):
        design(pair(path))
    design(pair(path, input_offset=300.0))


def test_times_are_part_of_what_a_measurement_is_stored_under():
    agent = pair(faulty_fmu())[0]
    variants = [agent, replace(agent, start_time=1.0), replace(agent, stop_time=1e6)]
    assert len({prepared.identity for prepared in prepare(variants).agents}) == 3
