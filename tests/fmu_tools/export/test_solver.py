"""The runtime in exported FMUs, driven as the master and the probes drive it."""

import shutil
import subprocess
import zipfile

import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from fmu_tools import toolchain
from fmu_tools.export import build_fmu
from tests.support.modelica import driven, export, simulate


def agent(name):
    return build_fmu(f"PassiveNet.Agents.{name}").path


def wandering_steps(seed, count=300):
    """Steps from 1e-9 s to 1e7 s, with changes of input of every size."""
    rng = np.random.default_rng(seed)
    changes = rng.normal(size=count) * 10.0 ** rng.uniform(-8, 0, count)
    return zip(np.geomspace(1e-9, 1e7, count), 1 + np.cumsum(changes), strict=True)


def vehicle_step(v, u, h):
    """The closed form of dv/dt = u - |v|v."""
    if u < 0:
        return -vehicle_step(-v, -u, h)
    top = np.sqrt(u)
    if v < 0:
        stop = np.arctan(-v / top) / top
        return -top * np.tan(top * (stop - h)) if h < stop else vehicle_step(0.0, u, h - stop)
    rise = np.tanh(top * h)
    return top * (v + top * rise) / (top + v * rise)


@pytest.mark.parametrize("seed", range(5))
def test_vehicle_at_every_step_size(seed):
    with driven(agent("Vehicle")) as model:
        v = 0.0
        for h, u in wandering_steps(seed):
            v = vehicle_step(v, u, h)
            assert model.step(h, u=u)["y"] == pytest.approx(v, abs=2e-7)


@pytest.mark.parametrize(("inductance", "resistance"), [(0.5, 2.0), (1e-9, 2.0), (0.5, 0.05)])
def test_circuit_at_every_step_size(inductance, resistance):
    rates, modes = np.linalg.eig([[0, -4], [1 / inductance, -resistance / inductance]])
    if inductance < 1e-6:  # eig loses the slow rate's digits
        rates[np.argmin(abs(rates))] = 4 / inductance / rates[np.argmax(abs(rates))]
    x = np.zeros(2)
    with driven(agent("RLC"), L=inductance, R=resistance) as model:
        for h, u in wandering_steps(0):
            rest = np.array([resistance * u, u])
            x = rest + (modes @ (np.exp(rates * h) * np.linalg.solve(modes, x - rest))).real
            assert model.step(h, u=u)["y"] == pytest.approx(x[0], abs=2e-6)


@pytest.mark.parametrize(
    ("name", "u", "y"),
    [("Vehicle", 2.0, 2**0.5), ("ThermalZone", 100.0, 295.15), ("Generator", 0.021, 50.05)],
)
def test_output_at_rest_is_steady_to_rounding(name, u, y):
    with driven(agent(name), u=u) as model:
        model.step(1e7).step(1e7)
        outputs = [model.step(h)["y"] for h in np.geomspace(1e-9, 1e7, 200)]
    assert outputs == pytest.approx([y] * 200, rel=1e-14)


def test_a_long_step_calms_neither_growth_nor_oscillation():
    with driven(agent("Unstable"), y0=-1 + 1e-10, u=1.0) as model:
        assert model.step(1e-3).step(40.0)["y"] > 1e6
    with driven(agent("RLC"), R=0.0, u=1e-3) as model:
        truth = [0, 1e-3] + expm(np.array([[0, -4], [2, 0]]) * 3000) @ [0, -1e-3]
        assert model.step(3000.0)["y"] == pytest.approx(truth[0], abs=1e-6)


def test_stiff_nonlinear_kinetics():
    fmu = export("""
        model M
          Real a(start = 1), b(nominal = 1e-5), c;
        equation
          der(a) = -0.04*a + 1e4*b*c;
          der(b) = 0.04*a - 1e4*b*c - 3e7*b^2;
          der(c) = 3e7*b^2;
        end M;""")

    def rates(t, x):
        slow, fast = 0.04 * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
        return [-slow, slow - fast, fast]

    truth = solve_ivp(rates, (0, 1e6), [1, 0, 0], "LSODA", rtol=1e-11, atol=1e-16).y[:, -1]
    with driven(fmu) as model:
        model.step(1e6)
        assert [model[name] for name in "abc"] == pytest.approx(truth, rel=1e-6)


def test_short_pulses_are_not_stepped_over():
    fmu = export("""
        model M
          Real once, periodic, triangle, position, tally;
        equation
          der(once) = if time > 3.3 and time < 3.301 then 1000 else 0;
          der(periodic) = if mod(time, 7) < 0.01 then 100 else 0;
          der(triangle) = max(0, 1 - 100*abs(time - 50.5));
          der(position) = 1;
          der(tally) = if position > 80.2 and position < 80.3 then 10 else 0;
        end M;""")
    with driven(fmu) as model:
        model.step(100.0)
        found = [model[name] for name in ("once", "periodic", "triangle", "tally")]
    assert found == pytest.approx([1, 15, 0.01, 1], rel=2e-5)


@pytest.mark.parametrize(
    ("rate", "mean"),
    [
        ("if wave > 0.99 then 1 else 0", np.arccos(0.99) / np.pi),
        ("max(0, sign(wave - 0.99))", np.arccos(0.99) / np.pi),
        ("floor(0.505*(wave + 1))", np.arccos(1 / 0.505 - 1) / np.pi),
        ("max(0, abs(wave) - 0.99)", 2 * (np.sqrt(1 - 0.99**2) - 0.99 * np.arccos(0.99)) / np.pi),
        ("if wave^2 >= 0 and (time - 0.3)^2 < 1e-6 then 1 else 0", 0.002),
    ],
)
def test_the_peaks_of_a_wave_are_not_stepped_over(rate, mean):
    text = f"model M Real x, wave = sin(40*asin(1)*time); equation der(x) = {rate}; end M;"
    with driven(export(text)) as model:
        assert model.step(1.0)["x"] == pytest.approx(mean, rel=1e-5)


ROUGH = """
    model M
      input Real u;
      parameter Real dry = 0, valve = 0, drain = 0, wall = 0, square = 0;
      output Real y(start = 1);
    equation
      der(y) = u - dry*sign(y) - valve*sign(y)*sqrt(abs(y)) - wall*max(y - 2, 0) + square*y^2
        - (if drain > 0 then sqrt(y) else 0);
    end M;"""


@pytest.mark.parametrize(
    ("values", "steps"),
    [
        ({"dry": 1.0}, [(1, 0.5, 0.5), (10, 0.5, 0), (1e7, -0.9, 0), (2, -1.5, -1), (1, 3, 1.5)]),
        ({"valve": 1.0}, [(1, 0, 0.25), (1e7, 0, 0), (1e7, -1e-3, -1e-6), (1e7, 2, 4)]),
        ({"drain": 1.0}, [(1, 0, 0.25), (1e7, 0, 0), (1, 0, 0), (1e7, 3, 9)]),
        ({"wall": 1e9}, [(1e7, 1, 2 + 1e-9), (1, -1, 1), (5, 1, 2)]),
    ],
)
def test_kinks_jumps_and_infinite_slopes(values, steps):
    with driven(export(ROUGH), **values) as model:
        for h, u, y in steps:
            assert model.step(h, u=u)["y"] == pytest.approx(y, rel=1e-6, abs=1e-10)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"square": 1.0}, "At time 1: the solver's step fell to zero"),
        ({"drain": 1.0, "u": -1.0}, "der(y) is not finite"),
        ({"u": np.nan}, "is not finite"),
    ],
)
def test_a_model_with_no_solution_fails_with_a_message(values, message):
    log = []
    with pytest.raises(FMICallException), driven(export(ROUGH), log=log, **values) as model:
        model.step(10.0)
    assert message in log[0]


@pytest.mark.parametrize("step", [0.013, 0.07, 0.9])
def test_a_relay_whose_hysteresis_is_in_a_loop_keeps_switching(step):
    """At each switch the rate points inwards from both sides, as it does where friction sticks."""
    fmu = export("""
        model M
          Real x(start = 0, fixed = true), relay(start = 1), drive(start = 1e6) = 1e6*(relay - x);
        equation
          relay = if drive > 1 then 1 else if drive < -1 then -1 else drive;
          der(x) = relay;
        end M;""")
    with driven(fmu) as model:
        for _ in range(round(20 / step)):
            x = model.step(step)["x"]
            assert x == pytest.approx(abs((model.time - 1) % 4 - 2) - 1, abs=1e-4)


def test_two_tanks_level_through_a_valve_of_infinite_slope():
    fmu = export("""
        model M
          Real a(start = 1), b(start = 0.5), q = sign(a - b)*sqrt(abs(a - b));
        equation
          der(a) = -q;
          der(b) = q - b + 2;
        end M;""")
    with driven(fmu) as model:
        for h in np.geomspace(1e-3, 1e4, 40):
            model.step(h)
        assert [model["a"], model["b"]] == pytest.approx([2, 2], abs=1e-7)


def test_endless_switching_fails_with_a_message():
    fmu = export(
        "model M Real x, v(start = 1); equation der(x) = v; der(v) = 0.5 - sign(v); end M;"
    )
    with driven(fmu) as model:
        assert model.step(1.0)["x"] == pytest.approx(0.75)
        with pytest.raises(FMICallException):
            model.step(10.0)
        assert "switches without end" in model.log[0]


def test_feedthrough_is_right_at_once():
    fmu = export("model M input Real u; output Real y = 3*u + time; end M;")
    (output,) = fmpy.read_model_description(fmu).outputs
    assert [variable.name for variable in output.dependencies] == ["u"]
    with driven(fmu, u=2.0) as model:
        assert model["y"] == 6
        assert model.step(0.5, u=-1.0)["y"] == -2.5


def test_reset_and_saved_states_repeat_a_run():
    with driven(agent("Vehicle"), u=2.0) as model:
        first = model.step(0.3)["y"]
        saved = model.slave.getFMUstate()
        second = model.step(0.7)["y"]
        model.slave.setFMUstate(saved)
        assert model.step(0.7)["y"] == second
        model.slave.freeFMUstate(saved)
        with pytest.raises(FMICallException):
            model.set(v0=3.0)
        model.slave.reset()
        model.slave.enterInitializationMode()
        model.slave.exitInitializationMode()
        assert model.step(0.3, u=2.0)["y"] == first


@pytest.mark.parametrize("fmi_version", [2, 3])
def test_sources_in_the_fmu_are_complete_and_keep_no_global_state(fmi_version, tmp_path):
    with zipfile.ZipFile(build_fmu("PassiveNet.Agents.RLC", fmi_version=fmi_version).path) as fmu:
        fmu.extractall(tmp_path)
    headers = f"{fmpy.__path__[0]}/c-code"
    source = tmp_path / "sources" / f"fmi{fmi_version}.c"
    strict = ["-std=c99", "-pedantic", "-Werror=implicit-function-declaration", "-fno-pic", "-c"]
    command = [*toolchain.find_compiler(), *strict, f"-I{headers}", source, "-o", tmp_path / "a.o"]
    subprocess.run(command, check=True)
    symbols = subprocess.check_output([shutil.which("nm"), tmp_path / "a.o"], text=True)
    kinds = {line.split()[-2] for line in symbols.splitlines()}
    assert "T" in kinds and not kinds & set("bBdDC")


def test_a_long_rod_conducts_as_its_matrix_says():
    fmu = export("""
        model M
          parameter Integer n = 60;
          input Real u;
          Real T[n];
        equation
          der(T[1]) = n^2*(u - 2*T[1] + T[2]);
          for i in 2:n - 1 loop der(T[i]) = n^2*(T[i - 1] - 2*T[i] + T[i + 1]); end for;
          der(T[n]) = n^2*(T[n - 1] - T[n]);
        end M;""")
    matrix = np.eye(60, k=1) + np.eye(60, k=-1) - np.diag([2] * 59 + [1])
    truth = [1 - expm(3600 * matrix * t)[-1].sum() for t in range(4)]
    assert simulate(fmu, ["T[60]"], stop=3.0, u=1.0)["T[60]"] == pytest.approx(truth, abs=1e-7)
