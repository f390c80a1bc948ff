"""The export of a leader and two drones, with three ports each."""

import numpy as np
import pytest
from fmpy.validation import validate_fmu
from numpy.testing import assert_allclose
from scipy.optimize import fsolve

import passivenet_fmi as pn
from fmu_tools.errors import InputError
from fmu_tools.export import build_fmu
from passivenet_fmi.model.compensation import Compensation, EdgeFilter
from passivenet_fmi.model.interconnection import Interconnection
from passivenet_fmi.model.sampled_law import SampledLaw
from passivenet_fmi.model.wiring import Wiring
from passivenet_fmi.report.record import AgentResult
from tests.support import scripted
from tests.support.compiled import Compiled
from tests.support.exported import Coupling, agent, deployed, export, path_result
from tests.support.faulty import faulty_fmu
from tests.support.libcosim import run_ssp

NAMES, INPUTS, OUTPUTS = ("lead", "one", "two"), ["Fx", "Fy", "Fz"], ["vx", "vy", "vz"]
GAINS, WEIGHTS = np.array([2.0, 1.5]), np.array([1.0, 0.25, 2.0])
PERIOD, DELAY, LEAD, LAG = 0.1, 0.15, 0.1, 0.3
SETPOINT, SKEWS = np.array([2.0, -1.0, 0.5]), (0.4, -0.2)
# A row for each agent.
FORMATION = np.array([[0, 0, 0], [0.5, 0, -0.2], [0, 1.0, 0.3]])
FACTORS = np.array([[1, 1, 1], [1, 1, 1], [0.5, -1, 2]])
SHIFTS = np.array([[0, 0, 0], [0, 0, 0], [0.1, 0, -0.3]])
SIGNS = np.array([[1, 1, 1], [1, 1, 1], [1, -1, 1]])
OFFSETS = np.array([[0, 0, 0], [0.2, 0.2, 0.2], [0, -0.1, 0.4]])
HIGHS = np.array([[0, 0, 0], [2, 2, 2], [np.inf, 1, 3]])


def fleet(fmu, **changes):
    """Some values are given once for all ports, and some for each."""

    def drone(i, origin=(), **fields):
        facts = {"input": INPUTS, "output": OUTPUTS, "parameters": {"k": SKEWS[i - 1]}}
        return agent(
            NAMES[i], fmu, origin=facts | dict(origin), formation=FORMATION[i].tolist(), **fields
        )

    agents = [
        AgentResult(name="lead", setpoint=SETPOINT.tolist(), input_range=(0.0, 0.0)),
        drone(1, input_offset=0.2, input_range=(-2.0, 2.0)),
        drone(
            2,
            {"output_factor": FACTORS[2].tolist(), "output_offset": SHIFTS[2].tolist()},
            sign=SIGNS[2].tolist(),
            input_offset=OFFSETS[2].tolist(),
            input_range=[(None, None), (-1.0, 1.0), (-3.0, 3.0)],
        ),
    ]
    ports = [{"input": u, "output": y} for u, y in zip(INPUTS, OUTPUTS, strict=True)]
    fields = {
        "ports": ports,
        "port_weights": WEIGHTS.tolist(),
        **deployed(PERIOD, DELAY, LEAD, LAG),
    }
    return path_result(agents, GAINS, **fields | changes)


def rates(t, speeds, inputs):
    drag = 0.3 + 0.05 * np.hypot(np.linalg.norm(speeds, axis=1, keepdims=True), 1e-3)
    side = np.outer(SKEWS, [-1, 1, 0]) * speeds[:, [1, 0, 2]]
    return (inputs[1:] - drag * speeds + side) / 1.5


def outputs(t, speeds):
    return np.vstack([SETPOINT, speeds])


def flown(source, stop):
    return scripted.deployed(Compiled(source), rates, outputs, np.zeros((2, 3)), stop)[1]


@pytest.fixture(scope="module")
def drone():
    return build_fmu("PassiveNet.Agents.Drone").path


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """The C needs nothing of the agents' FMU."""
    out = tmp_path_factory.mktemp("fleet") / "controller.c"
    (stand_in := out.with_name("drone.fmu")).touch()
    assert export(fleet(stand_in), out) == ()
    return out


def test_the_c_brings_the_true_equations_to_their_steady_state(source):
    def imbalance(flat):
        speeds = flat.reshape(2, 3)
        levels = FACTORS * outputs(0, speeds) + SHIFTS - FORMATION
        first, second = GAINS[:, None] * WEIGHTS * -np.diff(levels, axis=0)
        return rates(0, speeds, OFFSETS + SIGNS * [-first, first - second, second]).ravel()

    assert_allclose(flown(source, 35.0)[-1, 1:].ravel(), fsolve(imbalance, np.zeros(6)), atol=1e-4)
    assert '[7] "two", port 1: output "vy", input "Fy", idle -0.1, min -1.0, max 1.0' in (
        source.with_suffix(".h").read_text()
    )


@pytest.mark.parametrize("controller", [pn.Proportional(), pn.Lag(0.4)], ids=["plain", "lag"])
def test_the_c_and_the_fmu_are_the_law_that_the_simulation_ticks(controller, drone, tmp_path):
    result = fleet(drone, controller={"kind": controller.kind, "parameters": controller.parameters})
    for name in "controller.c", "controller.fmu":
        export(result, tmp_path / name)
    assert validate_fmu(str(tmp_path / "controller.fmu")) == []
    c, fmu = Compiled(tmp_path / "controller.c"), Coupling(tmp_path / "controller.fmu")
    assert {"y_two.vy", "u_two.Fy", "gain_2"} < fmu.reference.keys()
    fmu.start(delay=0.0)
    wiring = Wiring(NAMES, np.array([0, 1]), np.array([1, 2]), FORMATION, WEIGHTS)
    loop = Interconnection(
        wiring.signals, controller, Compensation(None, None, EdgeFilter(LEAD, LAG))
    )
    law = SampledLaw(loop, wiring.signal_gains(GAINS), PERIOD)
    for read in 3 * np.random.default_rng(0).normal(size=(40, 3, 3)):
        asked = OFFSETS + SIGNS * law.tick((FACTORS * read + SHIFTS).ravel()).reshape(3, 3)
        inputs = c.step(read)
        assert_allclose(inputs, np.clip(asked, -HIGHS, HIGHS), atol=1e-9)
        assert_allclose(fmu.step(read.ravel(), PERIOD), inputs.ravel(), atol=1e-12)


def test_events_act_on_all_ports_of_an_agent_or_an_edge(source):
    c, read = Compiled(source), np.array([[0, 0, 0], [1.0, 2.0, 3.0], [9.0, 9.0, 9.0]])
    assert c.set_formation(3, [0, 0, 0]) == c.set_cut(2, True) == 1
    assert c.set_formation(1, read[1]) == c.set_cut(1, True) == 0
    assert c.set_formation(1, [7.0, 7.0, np.nan]) == 1
    assert c.step(read).tolist() == OFFSETS.tolist()
    assert c.set_cut(1, False) == 0
    assert (c.step(read) != OFFSETS)[1:].all()


def test_libcosim_flies_the_archive_as_the_c_flies_the_true_equations(drone, source, tmp_path):
    assert export(fleet(drone), tmp_path / "fleet.ssp") == ()
    variables = [[f"lead.{port}", "y"] for port in OUTPUTS]
    variables += [[name, port] for name in NAMES[1:] for port in OUTPUTS]
    found = run_ssp(tmp_path / "fleet.ssp", 2.0, variables)
    assert_allclose(found, flown(source, 2.1)[-1].ravel(), atol=1e-5)


def test_ssp_refuses_an_element_of_an_array_by_name(tmp_path):
    ports = {"input": ["u", "us[2]", "u32"], "output": ["y", "v", "y32"]}
    path = faulty_fmu("typed", fmi_version=3)
    result = fleet(path).model_copy(
        update={"agents": [agent(n, path, origin=ports) for n in NAMES]}
    )
    with pytest.raises(InputError, match=r"agent 'lead': the port 'us\[2\]' is no scalar"):
        export(result, tmp_path / "fleet.ssp")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"port_weights": [1.0, 1.0]}, "not those that a run writes"),
        ({"port_weights": [1.0, -1.0, 1.0]}, "not those that a run writes"),
        ({"ports": []}, "not those that a run writes"),
        ({"ports": [{"input": "u", "output": "y"}] * 3}, "both be called 'lead.y'"),
    ],
)
def test_ports_that_do_not_fit_are_refused(source, tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        export(fleet(source, **changes), tmp_path / "controller.fmu")
