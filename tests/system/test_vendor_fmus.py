"""Whole designs on FMUs as vendors ship them, judged against the true equations."""

import signal
import subprocess

import networkx as nx
import numpy as np
import psutil
import pytest

import passivenet_fmi as pn
from tests.support import outside
from tests.support.command import COMMAND, passivenet, user_environment
from tests.support.designs import (
    EPSILON,
    check_design,
    run,
    vehicle_inputs,
    vehicles,
    write_scenario,
)
from tests.support.faulty import edited, faulty_fmu
from tests.support.faulty_fixtures import is_gone, no_rule_broken, report, wait_until  # noqa: F401


def test_six_kinds_of_fmu_give_one_design_and_no_rule_is_broken():
    kinds = [
        faulty_fmu(),
        faulty_fmu(fmi_version=3),
        faulty_fmu("exchange"),
        faulty_fmu("fixed"),
        faulty_fmu("shared-state"),
        faulty_fmu("once"),
    ]
    ring = nx.cycle_graph(4)
    results = [run(vehicles(path), ring, EPSILON) for path in kinds]
    gains = [check_design(result, vehicle_inputs, ring, EPSILON) for result in results]
    assert max(gains) <= 1.01 * min(gains)


def test_kinds_mix_freely_in_one_network():
    kinds = [("exchange", "sources"), ("fixed", "shared-state"), ("euler",), ("once", "ticking")]
    agents = [vehicles(faulty_fmu(*kind, fmi_version=3 - i % 2))[i] for i, kind in enumerate(kinds)]
    ring = nx.cycle_graph(4)
    check_design(run(agents, ring, EPSILON), vehicle_inputs, ring, EPSILON)


def test_our_export_with_openmodelica_pythonfmu_and_qfmu():
    spring = {"spring.c": 4.0, "damper.d": 3.0, "mass.m": 0.1}
    agents = [
        pn.ModelicaAgent("PassiveNet.Agents.Vehicle", name="car", parameters={"c": 1, "w": 2}),
        pn.FmuAgent(outside.mass_damper(), name="mass", parameters=spring),
        pn.FmuAgent(outside.pythonfmu_cubic(), name="cubic", parameters={"w": 1.0}),
        pn.FmuAgent(outside.qfmu_lag(), name="lag"),
        pn.FmuAgent(outside.qfmu_lag(), name="other lag", input_offset=0.5),
    ]

    def holding_inputs(y):
        car, mass, cubic, lag, other = y
        inputs = [
            abs(car) * car - 2,
            4 * (mass + 0.5),
            cubic + cubic**3 - 1,
            lag / 2,
            other / 2 - 0.5,
        ]
        return np.array(inputs)

    ring = nx.cycle_graph(5)
    check_design(run(agents, ring, 0.3), holding_inputs, ring, 0.3)


def test_a_probe_that_goes_too_far_backs_off():
    agents = vehicles(faulty_fmu(), failure="crash", fail_above=6.0)
    ring = nx.cycle_graph(4)
    check_design(run(agents, ring, EPSILON), vehicle_inputs, ring, EPSILON)


def test_outputs_in_different_units_are_converted_or_refused(tmp_path):
    def in_unit(unit):
        definitions = """<UnitDefinitions><Unit name="m"><BaseUnit m="1"/></Unit>
            <Unit name="dm"><BaseUnit m="1" factor="0.1"/></Unit></UnitDefinitions>"""
        return edited(
            faulty_fmu(),
            tmp_path / f"{unit}.fmu",
            ("<TypeDefinitions>", definitions + "<TypeDefinitions>"),
            ('causality="output"><Real ', f'causality="output"><Real unit="{unit}"'),
        )

    agents, ring = vehicles(in_unit("m")), nx.cycle_graph(4)
    agents[1] = vehicles(in_unit("dm"))[1]
    result = run(agents, ring, EPSILON)
    check_design(result, lambda y: vehicle_inputs(y * [1, 10, 1, 1]), ring, EPSILON)
    agents[1] = vehicles(in_unit("furlong"))[1]
    with pytest.raises(pn.InputError, match=r"'furlong'.*'m'"):
        run(agents, ring, EPSILON)


def test_1200_different_agents_from_one_openmodelica_fmu():
    # The adder, y = slope·u1 + level, is the cheapest of them to run.
    slopes, levels = np.random.default_rng(0).uniform(0.5, 2.0, (2, 1200))
    path = outside.gemseo_fmu("add")
    agents = [
        pn.FmuAgent(path, name=f"a{i}", input="u1", parameters={"add.k1": slope, "u2": level})
        for i, (slope, level) in enumerate(zip(slopes, levels, strict=True))
    ]
    graph = nx.path_graph(1200)
    result = run(agents, graph, 2.0)
    assert result.verdict == "met"
    incidence = nx.incidence_matrix(graph, oriented=True).toarray()
    coupling = result.edges[0].gain * incidence @ incidence.T
    outputs = np.linalg.solve(np.diag(1 / slopes) + coupling, levels / slopes)
    error = np.linalg.norm(incidence.T @ outputs)
    assert 1.9 < error <= result.bound <= 2.0
    assert result.error == pytest.approx(error, abs=0.02)


@pytest.mark.parametrize(
    ("failure", "call", "cause"),
    [
        ("crash", "fmi2DoStep", "SIGSEGV"),
        ("exit", "fmi2DoStep", "called exit"),
        ("hang", "fmi2DoStep", "timeout of 1 s"),
        ("nan", "fmi2GetReal", "NaN"),
        ("discard", "fmi2DoStep", "Discard"),
        ("error", "fmi2DoStep", "Error"),
    ],
)
def test_a_failing_fmu_ends_the_run_with_status_3(tmp_path, failure, call, cause):
    write_scenario(tmp_path, faulty_fmu("chatty"), f'failure = "{failure}", fail_after = 0.5')
    done = passivenet("run", "pair.toml", "--json", "--timeout", 1, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (3, "")
    message = " ".join(done.stderr.split())
    assert f"agent 'broken', {call} at t = " in message
    assert cause in message
    assert "the gearbox is at 900 °C" in message
    assert not list(tmp_path.rglob("result.json"))


@pytest.mark.parametrize(
    ("path", "ports", "named"),
    [
        (lambda: outside.jmodelica_fmu("win32"), ("--input", "Ti1"), "only for win32"),
        (outside.jmodelica_fmu, ("--input", "Ti1"), "libgfortran.so.3"),
    ],
)
def test_an_fmu_that_cannot_run_here_gets_status_2(tmp_path, path, ports, named):
    done = passivenet("probe", path(), *ports, cwd=tmp_path)
    assert done.returncode == 2
    assert named in done.stderr


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_run_leaves_no_process_and_no_temporary_folder(tmp_path, sent):
    write_scenario(tmp_path, faulty_fmu("shared-state"), 'failure = "hang", fail_after = 0.5')
    (scratch := tmp_path / "temporary").mkdir()

    def is_hanging():
        return any(b"last words" in log.read_bytes() for log in scratch.glob("*/log"))

    with subprocess.Popen(
        [*COMMAND, "run", "pair.toml", "--workers", "2"],
        cwd=tmp_path,
        env={**user_environment(), "TMPDIR": str(scratch)},
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as command:
        try:
            wait_until(is_hanging)
            family = psutil.Process(command.pid).children(recursive=True)
            command.send_signal(sent)
            _, errors = command.communicate(timeout=60)
        finally:
            command.kill()
    assert family
    assert b"Traceback" not in errors
    wait_until(lambda: all(map(is_gone, family)))
    assert not list(scratch.iterdir())
