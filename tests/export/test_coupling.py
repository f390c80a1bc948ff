"""The coupling FMU, run by FMPy, against python-control and SciPy."""

import zipfile

import control
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import passivenet_fmi as pn
from passivenet_fmi.cosim.edges import Edges
from passivenet_fmi.export.coupling import build_coupling
from passivenet_fmi.model.compensation import Washout
from passivenet_fmi.model.edge_law import EdgeLaw
from passivenet_fmi.report.record import AgentResult, Origin
from tests.support.exported import Coupling, path_result

PAIR = [AgentResult(name="a"), AgentResult(name="b")]
WASHOUT = {"sigma": 0.3, "pole": 2.0}
S = control.tf("s")


def built(result, folder):
    """With no period, as in the archive of a run with no deployment."""
    build_coupling(result, folder / "coupling.fmu", step=0.01)
    return Coupling(folder / "coupling.fmu")


@pytest.mark.parametrize("washout", [None, WASHOUT])
@pytest.mark.parametrize(
    ("controller", "transfer"),
    [
        ({"kind": "proportional"}, control.tf(1, 1)),
        ({"kind": "lag", "parameters": {"time_constant": 0.4}}, 1 / (0.4 * S + 1)),
        ({"kind": "integral"}, 1 / S),
    ],
)
def test_linear_controllers_are_their_backward_difference(controller, transfer, washout, tmp_path):
    result = path_result(PAIR, [7.0], controller=controller, washout=washout)
    errors = np.random.default_rng(1).normal(size=40)
    edge = 7 * transfer
    if washout:
        edge = control.feedback(edge, 0.3 * S / (S + 2))
    expected = 7 * errors
    if edge.poles().size:
        sampled = control.sample_system(edge, 0.1, method="backward_diff")
        expected = control.forced_response(sampled, inputs=errors).outputs
    assert built(result, tmp_path).start().flows(errors, 0.1) == pytest.approx(expected)


NONLINEAR = [
    ({"kind": "saturating", "parameters": {"limit": 0.5}}, lambda z: 0.5 * np.tanh(z / 0.5)),
    ({"kind": "cubic", "parameters": {"weight": 3.0}}, lambda z: z + 3 * z**3),
]


@pytest.mark.parametrize(("controller", "curve"), NONLINEAR)
def test_nonlinear_controllers(controller, curve, tmp_path):
    coupling = built(path_result(PAIR, [7.0], controller=controller), tmp_path).start()
    errors = np.linspace(-3, 3, 13)
    assert coupling.flows(errors, 0.1) == pytest.approx(7 * curve(errors))


@pytest.mark.parametrize("gain", [2.0, 20_000.0])
@pytest.mark.parametrize(("controller", "curve"), NONLINEAR)
def test_nonlinear_controllers_with_a_washout_follow_the_equations(
    controller, curve, gain, tmp_path
):
    def flow(smoothed):
        return brentq(lambda m: m - gain * curve(-1.5 - 0.3 * (m - smoothed)), -1e6, 1e6)

    times = np.arange(1, 1001) * 1e-3
    truth = solve_ivp(lambda _, x: 2 * (flow(x[0]) - x), (0, 1), [0.0], t_eval=times, rtol=1e-8)
    result = path_result(PAIR, [gain], controller=controller, washout=WASHOUT)
    flows = built(result, tmp_path).start().flows(np.full(1000, -1.5), 1e-3)
    assert flows[::50] == pytest.approx([flow(x) for x in truth.y[0, ::50]], rel=1e-3)


def test_units_formation_feedback_offset_sign_and_range(tmp_path):
    celsius = Origin(fmu="", sha256="", input="", output="", output_factor=2.0, output_offset=273.0)
    agents = [
        AgentResult(name="a", origin=celsius, formation=1.0, feedback={"gain": 4, "centre": 290}),
        AgentResult(name="b", input_offset=100.0, sign=-1, input_range=(None, 200.0)),
        AgentResult(name="c", formation=-3.0, input_range=(-20.0, 20.0)),
    ]
    coupling = built(path_result(agents, [2.0, 5.0]), tmp_path).start()
    # The levels are 292, 288 and 291, so the flows are 8 and -15.
    assert coupling.step([10.0, 288.0, 288.0], 0.1) == [-8 - 4 * 3, 100 - 23, -15]
    assert coupling.step([10.0, 400.0, 288.0], 0.1) == [216 - 4 * 3, 200, 20]
    assert coupling.step([10.0, 0.0, 288.0], 0.1)[2] == -20


def test_gains_are_parameters_and_reset_forgets_all(tmp_path):
    result = path_result(PAIR, [7.0], controller={"kind": "integral"})
    coupling = built(result, tmp_path).start(gain_1=2.0)
    assert coupling.flows([1.0, 1.0], 0.5).tolist() == [1.0, 2.0]
    coupling.fmu.reset()
    assert coupling.start().flows([1.0], 0.5).tolist() == [3.5]


def test_a_diverged_loop_is_an_error(tmp_path):
    coupling = built(path_result(PAIR, [7.0]), tmp_path).start()
    with pytest.raises(FMICallException):
        coupling.step([np.nan, 0.0], 0.1)


def test_it_is_valid_and_names_never_reach_its_sources(tmp_path):
    names = ['*/ "Zürich" <&> \\', "%s%n #error"]
    coupling = built(path_result([AgentResult(name=n) for n in names], [7.0]), tmp_path)
    assert validate_fmu(str(coupling.path)) == []
    assert coupling.start().step([1.0, 0.0], 0.1) == [-7.0, 7.0]
    with zipfile.ZipFile(coupling.path) as archive:
        sources = [archive.read(name) for name in archive.namelist() if name.startswith("sources/")]
    assert len(sources) == 5
    assert not any(b"rich" in source or b"%n" in source for source in sources)


@pytest.mark.parametrize("washout", [None, WASHOUT])
@pytest.mark.parametrize(
    "controller", [pn.Proportional(), pn.Saturating(0.5), pn.Cubic(3.0), pn.Lag(0.4), pn.Integral()]
)
def test_the_exported_law_is_the_one_that_the_master_steps(controller, washout, tmp_path):
    described = {"kind": controller.kind, "parameters": controller.parameters}
    result = path_result(PAIR, [7.0], controller=described, washout=washout)
    errors = np.random.default_rng(2).normal(size=20)
    edges, flows = Edges(EdgeLaw(controller, washout and Washout(**washout)), errors[:1]), []
    for error in errors[:, None]:
        edges.begin(np.array([7.0]), 0.1, stiffness=np.inf)
        for _ in range(30):
            bias, weights = edges.linearise()
            edges.improve(error)
        edges.commit()
        flows.append(float((bias + weights * error)[0]))
    assert built(result, tmp_path).start().flows(errors, 0.1) == pytest.approx(flows, rel=1e-6)
