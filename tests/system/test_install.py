"""The package as users get it: installed outside the checkout."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import passivenet_fmi as pn
from tests.support.samples_in_docs import run_apart

CHECKOUT = Path(__file__).parents[2]
SHIPPED = ("fmu_tools", "passivenet_fmi", "modelica", "pyproject.toml", "README.md", ".gitignore")


def call(*command, cwd, env=None):
    done = subprocess.run(list(map(str, command)), cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def from_wheel(folder):
    call(sys.executable, "-m", "build", "--outdir", folder, CHECKOUT, cwd=folder)
    (wheel,) = folder.glob("*-py3-none-any.whl")
    return wheel


def from_git(folder):
    repository = folder / "repository"
    repository.mkdir()
    for name in SHIPPED:
        copy = shutil.copytree if (CHECKOUT / name).is_dir() else shutil.copy
        copy(CHECKOUT / name, repository / name)
    call("git", "init", "-q", cwd=repository)
    call("git", "add", ".", cwd=repository)
    identity = "-c", "user.name=test", "-c", "user.email=test@example.invalid"
    call("git", *identity, "commit", "-qm", "Add the package", cwd=repository)
    return f"git+{repository.as_uri()}"


@pytest.mark.parametrize("source", [from_wheel, from_git])
def test_an_installed_copy_runs_the_first_run_page(source, tmp_path):
    site, work = tmp_path / "site", tmp_path / "work"
    install = "-m", "pip", "install", "--no-deps", "--target", site, source(tmp_path)
    call(sys.executable, *install, cwd=tmp_path)
    work.mkdir()
    env = os.environ | {
        "PATH": os.pathsep.join([str(site / "bin"), os.environ["PATH"]]),
        "PYTHONPATH": str(site),
        "PASSIVENET_CACHE": str(tmp_path / "cache"),
    }

    where = call(
        sys.executable, "-c", "import fmu_tools; print(fmu_tools.__file__)", cwd=work, env=env
    )
    assert Path(where.strip()).is_relative_to(site)
    done = run_apart(CHECKOUT / "docs/first-run.md", work, sys.executable, env)
    assert done.returncode == 0, done.stdout[-6000:]
    example, own = (pn.read_result(work / "results" / name) for name in ("scenario", "plant"))
    assert (example.verdict, own.verdict) == ("met", "met")
    assert example.agents[0].origin.backend == "builtin"
    # The page shows today's figures.
    page = (CHECKOUT / "docs/first-run.md").read_text(encoding="utf-8")
    for line in re.findall(r"  (?:Gain|Proven bound|Settled error)  .*", page):
        assert line in done.stdout


@pytest.mark.parametrize("package", ["passivenet_fmi", "fmu_tools"])
def test_every_public_name_is_there_and_documented(package):
    module = __import__(package)
    assert all(getattr(module, name).__doc__ for name in module.__all__)
