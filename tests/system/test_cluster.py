"""The design is the same with one worker, with two, and on a cluster that loses a worker."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.dask_cluster import DaskCluster, closed_port, wait_for

VEHICLES = Path(__file__).parents[2] / "scenarios" / "vehicles.toml"


def start(out, *options, **environment):
    command = [sys.executable, "-m", "passivenet_fmi", "run", VEHICLES, "--fresh", "--out", out]
    return subprocess.Popen(
        [*command, *options], env={**os.environ, **environment}, stderr=subprocess.PIPE, text=True
    )


def outcome(process, out):
    _, messages = process.communicate(timeout=300)
    assert process.returncode == 0, messages
    result = json.loads((out / "result.json").read_text())
    return {
        **{key: result[key] for key in ("verdict", "bound", "error")},
        "gains": [edge["gain"] for edge in result["edges"]],
        "samples": [agent["samples"] for agent in result["agents"]],
    }


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    out = tmp_path_factory.mktemp("alone")
    return outcome(start(out, "--workers", "1"), out)


def test_two_workers(alone, tmp_path):
    assert alone["verdict"] == "met"
    assert outcome(start(tmp_path, "--workers", "2"), tmp_path) == alone


def test_a_cluster_that_loses_a_worker_while_probing(alone, tmp_path):
    with DaskCluster(tmp_path) as cluster:
        doomed, *_ = cluster.add_workers(3)
        with start(tmp_path / "out", "--cluster", cluster.address) as process:
            wait_for(lambda: list(cluster.caches[0].glob("*/*/model.fmu")) or process.poll())
            doomed.kill()
            assert outcome(process, tmp_path / "out") == alone
        assert cluster.tasks().keys() >= {"survey", "steady-state", "co-simulation"}


def test_an_unreachable_scheduler(tmp_path):
    with closed_port() as address:
        process = start(
            tmp_path, "--cluster", address, DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT="1"
        )
        _, messages = process.communicate(timeout=120)
    assert process.returncode == 3
    assert address in messages
    assert "dask scheduler" in messages
    assert "Traceback" not in messages
