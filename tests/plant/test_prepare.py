import shutil

import numpy as np
import pytest

import passivenet_fmi as pn
from passivenet_fmi.plant.prepare import prepare
from tests.support.faulty import faulty_fmu
from tests.support.modelica import export


def identity(fmu=None, name="a", **settings):
    return prepare([pn.FmuAgent(fmu or faulty_fmu(), name=name, **settings)]).agents[0].identity


def test_every_setting_that_can_change_a_sample_changes_the_identity():
    settings = [
        {},
        {"parameters": {"c": 2.0}},
        {"sign": -1},
        {"input_offset": 1.0},
        {"input_range": (-1.0, 1.0)},
        {"step": 0.1},
        {"passivate": True},
        {"fmu": faulty_fmu("euler")},
    ]
    assert len({identity(**setting) for setting in settings}) == len(settings)


def test_names_paths_and_number_types_do_not(tmp_path):
    copy = shutil.copy(faulty_fmu(), tmp_path / "other.fmu")
    assert identity(copy, "b", parameters={"c": np.float64(2)}) == identity(parameters={"c": 2})


def test_the_ports_are_part_of_the_identity():
    fmu = export("model M input Real u, v; output Real y, z; equation y = u; z = v; end M;")
    assert len({identity(fmu, input=i, output=o) for i in "uv" for o in "yz"}) == 4


def test_the_range_defaults_to_the_inputs_own_and_follows_offset_and_sign():
    fmu = export("model M input Real u(min = 0, max = 10); output Real y; equation y = u; end M;")
    (agent,) = prepare([pn.FmuAgent(fmu, name="a", input_offset=2.0, sign=-1)]).agents
    assert agent.adapter.input_range == (-8.0, 2.0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"fmu": "nowhere.fmu"}, "nowhere.fmu: there is no such file"),
        ({"input": "throttle"}, "throttle"),
        ({"output": "speed"}, "speed"),
        ({"parameters": {"drag": 1.0}}, "drag"),
        ({"parameters": {"u": 1.0}}, "'u' is the input that the network drives"),
    ],
)
def test_what_cannot_run_is_refused_with_the_agents_name(settings, message):
    with pytest.raises(pn.InputError, match=f"agent 'a': .*{message}"):
        identity(**settings)


def test_bench_inputs_are_turned_into_the_networks():
    agent = pn.SampledAgent([(5.0, 1.0)], name="rig", input_offset=2.0, sign=-1)
    preparation = prepare([agent])
    assert preparation.agents[0].samples == (pn.Sample(-3.0, 1.0),)
    assert "taken as exact" in preparation.warnings[0]
