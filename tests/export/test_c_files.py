"""The exported C, compiled, against the law that the simulation ticks and against SciPy."""

import json
import re
import shutil
import subprocess
from itertools import product

import networkx as nx
import numpy as np
import pytest
from scipy import signal

import passivenet_fmi as pn
from fmu_tools.errors import InputError, RunError
from fmu_tools.toolchain import compile_object, find_compiler
from passivenet_fmi.model.compensation import Compensation, EdgeFilter, OutputFeedback, Washout
from passivenet_fmi.model.interconnection import Interconnection
from passivenet_fmi.model.sampled_law import SampledLaw
from passivenet_fmi.model.wiring import Wiring
from passivenet_fmi.report.record import AgentResult, EdgeResult, Origin
from tests.support.compiled import WARNINGS, Compiled
from tests.support.exported import deployed, export, path_result

PAIR = [AgentResult(name="a"), AgentResult(name="b")]
KINDS = [pn.Proportional(), pn.Saturating(0.5), pn.Cubic(3.0), pn.Lag(0.4), pn.Integral()]


def compiled(result, folder, **options):
    export(result, folder / "controller.c", **options)
    return Compiled(folder / "controller.c")


def compare_with_the_sampled_law(controller, has_washout, has_filter, seed, folder):
    """The largest difference in any input, as a share of that tick's largest."""
    random, count = np.random.default_rng(seed), 6
    graph = nx.connected_watts_strogatz_graph(count, 4, 0.5, seed=seed)
    tails, heads = random.permuted(np.array(graph.edges), axis=1).T
    gains = 10 ** random.uniform(-1, 3, len(tails))
    period, sigma, pole, lead, lag = (10 ** random.uniform(-2.5, 0.5, 5)).tolist()
    shifts, formation, centres, offsets = random.normal(size=(4, count))
    factors, signs = 10 ** random.uniform(-1, 1, count), random.choice([-1, 1], count)
    feedback = random.uniform(0, 3, count) * (np.arange(count) % 2)
    lows, highs = [-5.0, -np.inf, 2.0, *[-np.inf] * 3], [5.0, 1.0, *[np.inf] * 4]
    ports = {"fmu": "", "sha256": "", "input": "u", "output": "y"}
    names = tuple("abcdef")
    agents = [
        AgentResult(
            name=names[i],
            origin=Origin(**ports, output_factor=factors[i], output_offset=shifts[i]),
            formation=formation[i],
            feedback={"gain": feedback[i], "centre": centres[i]} if feedback[i] else None,
            input_offset=offsets[i],
            sign=int(signs[i]),
            input_range=[end if np.isfinite(end) else None for end in (lows[i], highs[i])],
        )
        for i in range(count)
    ]
    result = path_result(
        agents,
        [],
        edges=[
            EdgeResult(tail=names[i], head=names[j], gain=gain)
            for i, j, gain in zip(tails, heads, gains, strict=True)
        ],
        controller={"kind": controller.kind, "parameters": controller.parameters},
        washout={"sigma": sigma, "pole": pole} if has_washout else None,
        **deployed(period, 0.0, lead * has_filter, lag * has_filter),
    )
    compensation = Compensation(
        Washout(sigma, pole) if has_washout else None,
        OutputFeedback(feedback, centres),
        EdgeFilter(lead, lag) if has_filter else None,
    )
    wiring = Wiring(names, tails, heads, formation)
    law = SampledLaw(Interconnection(wiring, controller, compensation), gains, period)
    c, worst = compiled(result, folder), 0.0
    for outputs in random.normal(size=(60, count)) * 10 ** random.uniform(-2, 1, (60, 1)):
        asked = offsets + signs * law.tick(factors * outputs + shifts)
        gap = np.abs(c.step(outputs) - np.clip(asked, lows, highs)).max()
        worst = np.maximum(worst, gap / np.abs(asked).max())
    return worst


@pytest.mark.parametrize(
    ("seed", "case"), list(enumerate(product(KINDS, [False, True], [False, True]))), ids=str
)
def test_it_is_the_law_that_the_simulation_ticks(seed, case, tmp_path):
    assert compare_with_the_sampled_law(*case, seed, tmp_path) < 1e-7


def test_the_filter_is_its_backward_difference_and_init_forgets_all(tmp_path):
    c = compiled(path_result(PAIR, [7.0], **deployed(0.1, 0.15, lead=0.5, lag=4.0)), tmp_path)
    assert (c.agents, c.period, c.delay) == (2, 0.1, 0.15)
    errors = np.random.default_rng(0).normal(size=30)
    top, bottom, _ = signal.cont2discrete(([3.5, 7], [4, 1]), 0.1, method="backward_diff")
    for _ in range(2):
        flows = [c.step([error, 0.0])[1] for error in errors]
        assert flows == pytest.approx(signal.lfilter(top[0], bottom, errors))
        c.init()


@pytest.mark.parametrize(
    ("controller", "bad"), [(KINDS[1], np.inf), (KINDS[4], np.nan), (KINDS[2], 1e200)]
)
def test_a_bad_reading_is_reported_and_leaves_no_trace(controller, bad, tmp_path):
    agents = [AgentResult(name="a", input_offset=9.0, input_range=(-4.0, 4.0)), PAIR[1]]
    kind = {"kind": controller.kind, "parameters": controller.parameters}
    c = compiled(path_result(agents, [7.0], controller=kind, **deployed(0.1, lag=1.0)), tmp_path)
    first, second = c.step([1.0, 0.0]).tolist(), c.step([2.0, 0.0]).tolist()
    c.init()
    for held, reading, then in [([4.0, 0.0], 1.0, first), (first, 2.0, second)]:
        status, inputs = c.try_step([0.0, bad])
        assert (status, inputs.tolist()) == (1, held)
        assert c.step([reading, 0.0]).tolist() == then


def test_names_stay_text(tmp_path):
    names = ["*/ #error", "/* a", "/*/", "a??/", "???)", "b\\", "c\\\n*\\\n/", "\r\0\x7f", "$guard"]
    names += ['Zoë 车 🚗 "\u202e', "*"]
    agents = [AgentResult(name=name) for name in names]
    result = path_result(agents, [1.0] * 10, name="*/ ??/\n", **deployed(0.1))
    out = tmp_path / "2 ü-$x's.v1.c"
    export(result, out)
    assert Compiled(out).step([1.0] + [0.0] * 10)[:3].tolist() == [-1, 1, 0]
    listed = re.findall(r'\[\d+\] (".*"): idle', out.with_suffix(".h").read_text("ascii"))
    assert list(map(json.loads, listed)) == names


def test_a_cpp_program_with_a_small_stack_runs_ten_thousand_agents(tmp_path):
    if not shutil.which("c++"):
        pytest.skip("There is no C++ compiler.")
    agents = [AgentResult(name=str(number)) for number in range(10_000)]
    export(path_result(agents, [2.0] * 9_999, **deployed(0.1)), tmp_path / "controller.c")
    (tmp_path / "main.cpp").write_text(
        '#include "controller.h"\n#include "controller.h"\n'
        "static passivenet_state state; static double y[PASSIVENET_AGENTS];\n"
        "int main() { passivenet_init(&state); y[9999] = 3;\n"
        "  return passivenet_step(&state, y, y) ? 0 : int(y[9998]); }\n"
    )
    flags = ["-std=c99", *WARNINGS, "-Wvla", "-Wframe-larger-than=256"]
    compile_object(tmp_path / "controller.c", tmp_path / "c.o", flags=flags, folder=tmp_path)
    subprocess.run(["c++", *WARNINGS, "main.cpp", "c.o", "-o", "main"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "main"]).returncode == 6


def test_it_needs_only_math_h_and_notices_a_wrong_build(tmp_path):
    source, header = tmp_path / "controller.c", tmp_path / "controller.h"
    export(path_result(PAIR, [7.0], **deployed(0.1)), source)
    old = header.read_text()
    assert re.findall("#include (.*)", source.read_text() + old) == ["<math.h>", '"controller.h"']
    fast = subprocess.run([*find_compiler(), "-ffast-math", "-E", source], capture_output=True)
    assert fast.returncode != 0 and b"-fno-finite-math-only" in fast.stderr
    export(path_result(PAIR, [7.0], **deployed(0.2)), source)
    header.write_text(old)
    with pytest.raises(RunError, match="from another export"):
        Compiled(source)


@pytest.mark.parametrize(
    ("known", "words"),
    [
        ({"sample_period": 0.2, "sampled_ticks": 500}, None),
        ({"sample_period": 0.09, "sampled_ticks": 500}, "longer than the run's longest stable"),
        ({"sample_period": 0.2}, "never run"),
        ({}, "no stable period"),
    ],
)
def test_a_period_that_the_run_does_not_vouch_for_is_warned_of(known, words, tmp_path):
    warnings = export(path_result(PAIR, [7.0], **known), tmp_path / "a.c", period=0.1)
    assert [words in warning for warning in warnings] == [True] * bool(words)
    header = (tmp_path / "a.h").read_text()
    assert "PASSIVENET_PERIOD 0.1 " in header and ("WARNING" in header) == bool(words)


@pytest.mark.parametrize(
    ("name", "fields", "period", "words"),
    [
        ("a.c", {}, None, "no period"),
        ("a.fmu", {}, None, "no period"),
        ("a.c", {}, -1.0, "period is -1"),
        ("a.c", {}, np.nan, "period is nan"),
        ("a.ssp", deployed(0.1), 0.2, "judged the loop for 0.1 s"),
        ("a.c", deployed(0.1, lead=1.0), None, "not those that a run writes"),
        ("a.c", {"controller": {"kind": "custom"}}, 0.1, "Python code"),
        ("a.cpp", {}, 0.1, "ending"),
        ('a".c', {}, 0.1, "cannot include"),
        ("math.c", {}, 0.1, "cannot include"),
    ],
)
def test_refusals(name, fields, period, words, tmp_path):
    with pytest.raises(InputError, match=words):
        export(path_result(PAIR, [7.0], **fields), tmp_path / name, period=period)
    assert [path.name for path in tmp_path.iterdir()] == ["result.json"]


def test_a_header_of_the_users_own_is_kept(tmp_path):
    (tmp_path / "main.h").write_text("int mine;")
    with pytest.raises(InputError, match="which it did not write"):
        export(path_result(PAIR, [7.0], **deployed(0.1)), tmp_path / "main.c", period=0.1)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["main.h", "result.json"]
    assert (tmp_path / "main.h").read_text() == "int mine;"
