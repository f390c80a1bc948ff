"""A port or a parameter may exist only once a structural parameter is set."""

import pytest

import passivenet_fmi as pn
from fmu_tools.archive import open_fmu
from passivenet_fmi.plant.prepare import prepare
from passivenet_fmi.scenario.parameters import read_settings
from tests.support.faulty import edited, faulty_fmu


@pytest.fixture
def fmu(tmp_path):
    """Its input `us` has `size` elements, two by default."""
    sized = ('start="0 0 0"><Dimension start="3"/>', 'start="0"><Dimension valueReference="24"/>')
    return edited(faulty_fmu("typed", fmi_version=3), tmp_path / "car.fmu", sized)


def test_the_advice_names_the_size_and_following_it_helps(fmu):
    def agent(**parameters):
        return pn.FmuAgent(fmu, name="a", input="us[3]", output="y", parameters=parameters)

    with pytest.raises(pn.InputError, match="raise 'size' among the parameters"):
        prepare([agent()])
    network = pn.Network([agent(size=3), pn.FmuAgent(faulty_fmu(), name="b")], [("a", "b")])
    assert pn.simulate(network, 1.0, stop=0.1).time[-1] == 0.1


def test_a_table_or_a_setting_may_give_the_size(fmu):
    fmu.with_name("cars.csv").write_text("name,size,weights[4]\na,4,1\nb,5,2\n")
    entry = 'fmu = "car.fmu"\ntable = "cars.csv"\ninput = "us[4]"\noutput = "y"'
    scenario = fmu.with_name("cars.toml")
    scenario.write_text(f'[goal]\nepsilon = 1\n[[agents]]\n{entry}\n[graph]\nkind = "path"\n')
    second = prepare(pn.load_scenario(scenario).network.agents).agents[1]
    assert (second.spec.input, second.spec.values) == ("us[4]", {"size": 5, "weights[4]": 2})
    assert read_settings(["weights[4]=2", "size=4"], open_fmu(fmu))["weights[4]"] == 2
