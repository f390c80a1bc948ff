"""Hold the verdicts, gains and bounds of the tests' networks to those of the first release.

As a pytest plugin, this hears every run that a test makes in its own process. To record a
release, run its tests with this plugin and with RECORD_REFERENCE naming a file of JSON lines.
"""

import importlib
import json
import os
from functools import cache
from itertools import count
from pathlib import Path

import pytest

RELEASES = Path(__file__).parents[1] / "system" / "releases"
# A bound and a gain may each differ by this share.
WITHIN = 0.01
# The runs that may differ by more, each with the reason.
CORRECTED = {
    f"test_methods::test_a_bench_table_is_completed_by_its_next_experiments#{run}": (
        "Each round now asks for rows on both sides of the operating point, so the table has other "
        "rows and is complete sooner. The test holds each bound to the true error."
    )
    for run in range(1, 5)
}


@cache
def _reference():
    lines = (RELEASES / "0.1.0-results.jsonl").read_text(encoding="utf-8").splitlines()
    return {key: figures for key, *figures in map(json.loads, lines) if key not in CORRECTED}


def hold(key, result):
    """`result` is the content of a result.json."""
    gains = [edge["gain"] for edge in result["edges"] if edge["gain"] is not None]
    figures = [result["verdict"], max(gains, default=None), result["bound"]]
    if path := os.environ.get("RECORD_REFERENCE"):
        rounded = [float(f"{x:.6g}") if isinstance(x, float) else x for x in figures]
        with Path(path).open("a", encoding="utf-8") as file:
            file.write(json.dumps([key, *rounded]) + "\n")
    elif key in _reference():
        wanted = [
            pytest.approx(x, WITHIN) if isinstance(x, float) else x for x in _reference()[key]
        ]
        assert figures == wanted, f"{key} has changed"


@pytest.fixture(autouse=True)
def held_to_the_reference(request):
    if request.path.parent.name != "system":
        yield
        return
    module = importlib.import_module("passivenet_fmi.study.run")
    record, calls = module.run_record, count()

    def heard(*arguments):
        result = record(*arguments)
        hold(f"{request.path.stem}::{request.node.name}#{next(calls)}", result.model_dump())
        return result

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "run_record", heard)
        yield
