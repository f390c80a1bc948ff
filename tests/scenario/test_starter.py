import re
from pathlib import Path

import pytest

from fmu_tools.archive import open_fmu
from fmu_tools.errors import InputError
from passivenet_fmi.plant.prepare import prepare
from passivenet_fmi.scenario.load import load_scenario
from passivenet_fmi.scenario.parameters import read_settings
from passivenet_fmi.scenario.starter import packaged, write_starter
from tests.support.described import described_fmu
from tests.support.faulty import edited, faulty_fmu

PARAMETERS = {"tank.area": 2.0, "stages": 3, "on": True, 'the "label"': "A\\B"}


def test_the_scenario_loads_as_written_from_another_folder(tmp_path):
    paths = [described_fmu(tmp_path / name) for name in ("a/pump.fmu", "b/pump.fmu", "time.fmu")]
    out = tmp_path / "study" / "plant.toml"
    assert write_starter(paths, out).warnings == ()
    network = load_scenario(out).network
    assert network.wiring.names == ("pump_1", "pump_2", "time_1")
    assert [agent.fmu.resolve() for agent in network.agents] == paths
    assert 'fmu = "../a/pump.fmu"' in out.read_text()


def test_optional_lines_hold_once_they_are_uncommented(tmp_path):
    about = 'two\nlines with "quotes" and $signs'
    path = described_fmu(tmp_path / 'my "ü".fmu', parameters=PARAMETERS, description=about)
    out = tmp_path / "plant.toml"
    assert "used twice" in write_starter([path], out).warnings[0]
    text = out.read_text(encoding="utf-8")
    out.write_text(re.sub(r'(?m)^# (?!edges|file)(\w+ = |")', r"\1", text), encoding="utf-8")
    scenario = load_scenario(out)
    first, second = scenario.network.agents
    assert first.parameters == second.parameters == PARAMETERS
    assert (first.sign, first.passivate, scenario.options["gains"]) == (-1, True, "per-edge")
    assert scenario.network.wiring.offsets.tolist() == [0, 0.1]


def test_ambiguous_ports_are_left_to_the_user(tmp_path):
    path = described_fmu(tmp_path / "mixer.fmu", inputs=("hot", "cold"))
    starter = write_starter([path, path], tmp_path / "plant.toml")
    assert "several inputs" in starter.warnings[0]
    assert '# input = "hot"\n# input = "cold"\noutput = "y"' in starter.files[0].read_text()


def test_nothing_is_replaced_without_force(tmp_path):
    table = tmp_path / "ring-fleet.csv"
    table.write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        write_starter([], tmp_path / "ring.toml")
    assert list(tmp_path.iterdir()) == [table] and table.read_text() == "mine"
    write_starter([], tmp_path / "ring.toml", force=True)
    fleet = Path(__file__).parents[2] / "scenarios" / "fleet30.csv"
    assert table.read_text() == packaged("vehicles.csv") == fleet.read_text()


def test_settings_take_the_type_of_their_variable(tmp_path):
    fmu = open_fmu(described_fmu(tmp_path / "m.fmu", parameters=PARAMETERS))
    settings = ["tank.area=.5", "stages = 4", "on=False", 'the "label"=007', "k=[1, 2]"]
    values = {"tank.area": 0.5, "stages": 4, "on": False, 'the "label"': "007", "k": [1, 2]}
    assert read_settings(settings, fmu) == values
    for bad, words in [(["stages"], "NAME=VALUE"), (["stages=1", "stages=2"], "twice")]:
        with pytest.raises(InputError, match=words):
            read_settings(bad, fmu)


def test_an_input_that_starts_away_from_zero_rests_there(tmp_path):
    start = ('causality="input"><Real start="0"', 'causality="input"><Real start="300" min="1"')
    write_starter([edited(faulty_fmu(), tmp_path / "m.fmu", start)], out := tmp_path / "s.toml")
    assert "\ninput_offset = 300 " in out.read_text()
    out.write_text(out.read_text().replace("# input_range", "input_range"))
    agent = load_scenario(out).network.agents[0]
    assert (agent.input_offset, agent.input_range) == (300, (150, 450))


def test_local_variables_are_offered_where_there_is_no_output(tmp_path):
    path = edited(faulty_fmu(), tmp_path / "m.fmu", ('causality="output"', 'causality="local"'))
    starter = write_starter([path, path], out := tmp_path / "s.toml")
    assert "no real output, but local variables" in starter.warnings[0]
    out.write_text(out.read_text().replace('# output = "v"', 'output = "v"'))
    assert prepare(load_scenario(out).network.agents).agents[0].spec.output == "v"
