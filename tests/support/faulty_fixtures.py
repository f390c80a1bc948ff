"""Fixtures for tests that run the faulty FMU. Each test also checks that no rule was broken."""

import time

import psutil
import pytest

from fmu_tools.runner import Runner


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """The file in which the FMU notes each rule of the standard that is broken."""
    path = tmp_path_factory.mktemp("rules") / "broken.txt"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FAULTY_REPORT", str(path))
        yield path


@pytest.fixture(autouse=True)
def no_rule_broken(report):
    yield
    broken = report.read_text() if report.exists() else ""
    report.unlink(missing_ok=True)
    assert broken == ""


@pytest.fixture(scope="module")
def runner(report):
    with Runner(workers=1, timeout=60) as shared:
        yield shared


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
