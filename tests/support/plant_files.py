"""A scenario that reads every kind of table, and all that loading it gives."""

from passivenet_fmi.scenario.load import load_scenario
from tests.support.described import described_fmu

SCENARIO = """\
[goal]
epsilon = 0.2

[[agents]]
fmu = "car.fmu"
table = "fleet.csv"
input = "u"
signals = "wind.csv"

[[agents]]
name = "rig"
samples = "bench.csv"

[[agents]]
name = "pilot"
signals = "path.csv"

[graph]
file = "edges.csv"

[synthesis]
method = "fixed"
gain = "gains.csv"

[[events]]
at = 1.0
parameters = { a = { c = 2.0 } }
formation = { b = 1.0 }
"""
TABLES = {
    "fleet": "name,formation,c,T,eta,input_max\na,5,1.234,293.15,0.85,2000\nb,0,2,293.15,0.9,500\n",
    "bench": "input,output,input_uncertainty,output_uncertainty\n1,1,0,0.5\n2000,10,20,0.5\n",
    "wind": "time,w\n0,0\n5400,10\n",
    "path": "time,setpoint,rate\n0,10,0.5\n60,20,0\n",
    "edges": "from,to\npilot,a\na,b\nb,rig\n",
    "gains": "from,to,gain\npilot,a,1000\na,b,2000\nb,rig,500\n",
}
UNITS = {"u": "N", "w": "m/s", "y": "m/s", "c": "kg/m", "T": "K"}


def write_plant(folder, units=UNITS):
    parameters = {"c": 1.0, "T": 1.0, "eta": 1.0, "mode": "", "gears": 1, "k[1]": 1.0}
    described_fmu(folder / "car.fmu", inputs=("u", "w"), parameters=parameters, units=units)
    for name, text in TABLES.items():
        (folder / f"{name}.csv").write_text(text)
    (folder / "s.toml").write_text(SCENARIO)


def load_with(folder, name, content, *, sheet="", scenario=SCENARIO):
    """Load the scenario with other content for one table. Bytes are a workbook."""
    file = folder / ("other.xlsx" if isinstance(content, bytes) else "other.csv")
    file.write_bytes(content if isinstance(content, bytes) else content.encode())
    (folder / "other.toml").write_text(scenario.replace(f"{name}.csv", file.name + sheet))
    return load_scenario(folder / "other.toml")


def meaning(scenario):
    """All that decides a design."""
    network = scenario.network
    agents = [{**vars(agent), "place": None} for agent in network.agents]
    for agent in (agent for agent in agents if "signals" in agent):
        agent["signals"] = {
            name: (signal.times.tolist(), signal.values.tolist())
            for name, signal in agent["signals"].items()
        }
    return agents, network.edges, network.wiring.offsets.tolist(), list(scenario.options["gain"])
