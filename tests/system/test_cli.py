"""The command line: what it prints where, its exit statuses, and what it leaves behind."""

import json
import shutil
import signal
import subprocess
import sys
import zipfile

import numpy as np
import pytest

import passivenet_fmi
from passivenet_fmi.cli import main
from passivenet_fmi.scenario.tables import read_samples
from tests.support import outside
from tests.support.command import COMMAND, passivenet
from tests.support.faulty import faulty_fmu, library_entry, pack, unpacked

# Two lags dy/dt = u + w − y with w = ±1 rest at ±1/(1 + 2·gain), so the least gain is 9.5.
PAIR = """\
[goal]
epsilon = 0.1

[[agents]]
name = "a"
model = "PassiveNet.Agents.FirstOrder"
parameters = { w = 1.0 }

[[agents]]
name = "b"
model = "PassiveNet.Agents.FirstOrder"
parameters = { w = -1.0 }

[graph]
edges = [["a", "b"]]
"""


def vendor_pair(folder, *behaviours, parameters=""):
    shutil.copy(faulty_fmu(*behaviours), folder / "vendor.fmu")
    text = PAIR.replace('model = "PassiveNet.Agents.FirstOrder"', 'fmu = "vendor.fmu"')
    (folder / "pair.toml").write_text(text.replace("w = -1.0", "w = -1.0" + parameters))


@pytest.fixture
def command(tmp_path, monkeypatch, capfd):
    """Run a command in this process, beside pair.toml. It returns (status, stdout, stderr)."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "pair.toml").write_text(PAIR)

    def run(line):
        with pytest.raises(SystemExit) as end:
            main(line.split())
        return (end.value.code, *capfd.readouterr())

    return run


@pytest.fixture
def stale(tmp_path):
    path = tmp_path / "results" / "pair" / "result.json"
    path.parent.mkdir(parents=True)
    path.write_text("{}")
    return path


def imported_by(arguments, folder):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments],
        cwd=folder,
        capture_output=True,
        text=True,
        check=True,
    )
    return {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}


def test_help_and_simulate_import_only_what_they_need(tmp_path):
    heavy = {"numpy", "scipy", "networkx", "jinja2", "plotly", "fmpy", "rumoca", "distributed"}
    heavy.add("psutil")
    assert imported_by(["--help"], tmp_path) & heavy == set()
    vendor_pair(tmp_path)
    imported = imported_by(["simulate", "pair.toml", "--gain", "1", "--stop", "1"], tmp_path)
    assert "numpy" in imported
    assert not imported & {"networkx", "plotly"}


def test_help_and_version(command):
    status, out, _ = command("")
    assert status == 0 and "simulate" in out
    assert command("--version")[:2] == (0, f"passivenet-fmi {passivenet_fmi.__version__}\n")
    assert "agents" in json.loads(command("schema")[1])["required"]


def test_run_then_simulate_then_export(command, tmp_path):
    status, out, err = command("run pair.toml")
    folder = tmp_path / "results" / "pair"
    result = json.loads((folder / "result.json").read_text())
    gain = result["edges"][0]["gain"]
    assert status == 0 and 9.5 <= gain <= 9.5 * 1.05
    assert out.startswith("met: ") and f"{gain:.5g} on every edge" in out and "report.html" in out
    assert " s] " in err
    written = {path: path.read_bytes() for path in folder.iterdir()}

    status, out, _ = command("simulate pair.toml --gain results/pair/gains.csv --stop 2 --json")
    table = np.loadtxt(json.loads(out)["trajectory"], delimiter=",", skiprows=1)
    assert {path: path.read_bytes() for path in written} == written
    rate = 1 + 2 * gain
    assert status == 0 and table[-1, 0] == 2
    assert table[:, 1] == pytest.approx((1 - np.exp(-rate * table[:, 0])) / rate, abs=1e-3)
    assert json.loads(out)["final_error"] == pytest.approx(2 / rate, abs=1e-3)

    page = (folder / "simulation" / "simulation.html").read_text(encoding="utf-8")
    assert "passivenet simulate pair.toml --gain results/pair/gains.csv --stop 2 --json" in page
    assert b"passivenet run pair.toml<" in written[folder / "report.html"]

    assert command("export results/pair --out pair.ssp")[0] == 0
    assert "SystemStructure.ssd" in zipfile.ZipFile(tmp_path / "pair.ssp").namelist()


def test_json_is_alone_on_standard_output_however_an_fmu_chatters(tmp_path):
    vendor_pair(tmp_path, "chatty")
    done = passivenet("run", "pair.toml", "--json", "--out", "here", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout == (tmp_path / "here" / "result.json").read_text()
    assert json.loads(done.stdout, parse_constant=pytest.fail)["verdict"] == "met"


def test_another_method_says_what_it_ignores_and_a_miss_is_status_1(command, tmp_path):
    (tmp_path / "pair.toml").write_text(PAIR + '[synthesis]\ngains = "uniform"\ngain = 2\n')
    status, out, err = command("run pair.toml --method fixed --quiet")
    assert status == 1 and out.startswith("missed: ") and "a - b: error 0.4" in out
    assert "ignored gains" in err and " s] " not in err


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("epsilon", "epsilom", ["pair.toml, line 2", "'epsilom'", "Did you mean 'epsilon'"]),
        ("0.1", "0", ["pair.toml, line 2", "epsilon is 0", "positive"]),
        ('name = "b"', 'name = "a"', ["pair.toml, line 9", "'a'", "twice"]),
        ('"b"]]', '"nobody"]]', ["pair.toml, line 15", "no agent 'nobody'"]),
        ("[graph]", '[[agents]]\nname = "c"\nfmu = "vendor.fmu"\n[graph]', ["'c'", "no edge"]),
        ("vendor.fmu", "absent.fmu", ["pair.toml, line 6", "absent.fmu"]),
        ("vendor.fmu", "cut.fmu", ["pair.toml, line", "cut.fmu"]),
        ('name = "b"', 'name = "b"\ninput = "force"', ["pair.toml, line", "'b'", "'force'"]),
        ("w = -1.0", "wind = 1", ["pair.toml, line", "'b'", "'wind'"]),
        ('name = "b"', 'table = "b.csv"', ["b.csv, line 2, column 'c'", "'low' is not a number"]),
    ],
)
def test_a_mistake_is_status_2_with_its_place(command, tmp_path, stale, old, new, words):
    vendor_pair(tmp_path)
    (tmp_path / "cut.fmu").write_bytes((tmp_path / "vendor.fmu").read_bytes()[:999])
    (tmp_path / "b.csv").write_text("name,c\nb,low\n")
    scenario = tmp_path / "pair.toml"
    scenario.write_text(scenario.read_text().replace(old, new))
    status, out, err = command("run pair.toml --json --quiet")
    message, remedy = err.splitlines()
    assert (status, out) == (2, "") and message.startswith("error: ") and remedy
    assert [word for word in words if word not in err] == []
    assert not stale.exists()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("run absent.toml --out results/pair", "absent.toml"),
        ("run --workers many pair.toml", "--workers"),
        ("run --frseh pair.toml", "--frseh"),
        ("run --out=results/pair", "SCENARIO"),
        ("run pair.toml --method ramq", "'ramp'"),
        ("run pair.toml --timeout 0", "timeout"),
    ],
)
def test_bad_arguments_leave_no_earlier_verdict_and_lose_nothing(command, stale, line, words):
    status, out, err = command(line)
    assert (status, out) == (2, "") and words in err
    assert not stale.exists() and stale.with_name("result.previous.json").read_text() == "{}"


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("simulate pair.toml --gain 1 --stpo 1", "--stpo"),
        ("simulate pair.toml --gain 1,5 --stop 1", "'1,5'"),
        ("simulate pair.toml --gain -1 --stop 1", "gain"),
        ("simulate pair.toml --gain 1 --stop nan", "stop"),
        ("simulate pair.toml --gain 1 --stop 1 --interval 0", "interval"),
        ("probe pair.toml", "pair.toml"),
        ("init --force --out results/pair/result.json", "cannot be a scenario"),
        (
            "build PassiveNet --model PassiveNet.Agents.FirstOrder --out results/pair/result.json",
            "no FMU",
        ),
        ("export results/pair --out results/pair/result.json", ".ssp"),
    ],
)
def test_another_commands_mistake_leaves_a_runs_result_alone(command, stale, line, words):
    status, out, err = command(line)
    assert (status, out) == (2, "") and words in err
    assert list(stale.parent.iterdir()) == [stale] and stale.read_text() == "{}"


def test_a_crash_is_status_3(tmp_path, stale):
    vendor_pair(tmp_path, parameters=', failure = "crash", fail_after = 0.0')
    done = passivenet("run", "pair.toml", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (3, "")
    assert "agent 'b'" in done.stderr and "at t = " in done.stderr and not stale.exists()


def test_a_fault_of_our_own_is_status_3_with_its_traceback_in_a_file(command, monkeypatch):
    monkeypatch.setattr(passivenet_fmi, "run", lambda *_, **__: 1 / 0)
    status, _, err = command("run pair.toml")
    assert status == 3 and "Traceback" not in err
    with open(err.rpartition("with the file ")[2].strip().rstrip(".")) as log:  # noqa: PTH123
        assert "ZeroDivisionError" in log.read()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_ends_the_run_quietly(tmp_path, stale, number):
    vendor_pair(tmp_path, parameters=', failure = "hang", fail_after = 0.0')
    with subprocess.Popen(
        [*COMMAND, "run", "pair.toml"],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        # A shell ignores SIGINT in its background jobs, and their children inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert " s] " in process.stderr.readline()
        process.send_signal(number)
        err = process.communicate(timeout=60)[1]
    assert process.returncode == 130 and "Interrupted" in err and "Traceback" not in err
    assert not stale.exists()


def test_names_cannot_steer_the_terminal(command, tmp_path):
    (tmp_path / "pair.toml").write_text(PAIR + '[synthesis]\n"\\u001b]0;[bold]x\\u0007" = 1')
    err = command("run pair.toml")[2]
    assert "synthesis.\\x1b]0;[bold]x\\x07" in err and "\x1b" not in err


def test_build_inspect_and_probe(command, tmp_path):
    (tmp_path / "tank.mo").write_text(
        "model Tank\r\n input Real u; output Real y(start = 0, fixed = true);\r\n"
        ' parameter Real k = 1 "Drain";\r\nequation\r\n der(y) = -u - k*y;\r\nend Tank;\r\n',
        encoding="utf-16",
        newline="",
    )
    status, out, _ = command("build tank.mo --model Tank --out tank.fmu --fmi-version 3 --json")
    assert (status, json.loads(out)["backend"]) == (0, "builtin")

    status, out, _ = command("inspect tank.fmu")
    assert status == 0 and out.startswith("tank.fmu runs here.") and "Drain" in out
    assert json.loads(command("inspect tank.fmu --json")[1])["fmi_version"] == 3

    status, out, _ = command("probe tank.fmu --set k=4 --sign -1 --input-range -3 2")
    assert status == 0 and "are monotone" in out
    samples = np.array(read_samples(tmp_path / "results" / "tank" / "samples.csv"))
    assert len(samples) > 4 and samples[:, 0].min() >= -3 and samples[:, 0].max() <= 2
    assert samples[:, 1] == pytest.approx(-samples[:, 0] / 4, abs=1e-3)
    assert (tmp_path / "results" / "tank" / "report.html").exists()


def test_inspect_says_why_an_fmu_does_not_run_here(command, tmp_path):
    entries = unpacked(faulty_fmu())
    entries["binaries/win32/vendor.dll"] = entries.pop(library_entry())
    pack(entries, tmp_path / "windows.fmu")
    status, out, err = command("inspect windows.fmu")
    assert status == 2 and "does not run here" in out and "fail_after" in out
    assert "no binary for this platform" in err


def test_init_with_no_fmu_runs_the_vehicles(command):
    assert command("init")[0] == 0
    assert command("init")[0] == 2
    status, out, _ = command("run scenario.toml --json")
    assert status == 0 and 28.78 <= json.loads(out)["edges"][0]["gain"] <= 28.78 * 1.05


def test_init_then_run_with_two_fmus_from_other_tools(command, tmp_path):
    shutil.copy(outside.mass_damper(), tmp_path / "mass.fmu")
    shutil.copy(outside.qfmu_lag(), tmp_path / "lag.fmu")
    status, out, _ = command("init mass.fmu lag.fmu")
    assert status == 0
    status, out, err = command(out.rpartition("passivenet ")[2])
    assert status == 0, out + err
    assert (tmp_path / "results" / "scenario" / "report.html").exists()
