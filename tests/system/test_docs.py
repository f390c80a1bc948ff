"""Every sample in the README and the manual runs, and every link leads somewhere."""

import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from typer.main import get_command

from passivenet_fmi.cli.commands import app
from passivenet_fmi.report import record
from passivenet_fmi.scenario.schema import SECTIONS
from tests.support import samples_in_docs
from tests.support.command import user_environment

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
# A sample fenced under another name for a language that runs would quietly go unrun.
LANGUAGES = {"sh", "python", "toml", "csv", "modelica", "json", "ini", "yaml", "xml", "c", "text"}


def run_samples(page, folder):
    return subprocess.run(
        [sys.executable, "-u", samples_in_docs.__file__, page],
        cwd=folder,
        env=user_environment(),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        timeout=900,
    )


@each_page
def test_the_samples_run(page, tmp_path):
    for block in samples_in_docs.blocks(page):
        assert block.language in LANGUAGES, f"{page.name}, line {block.line}"
        if block.language == "toml":
            tomllib.loads(block.text)
    ignored = shutil.ignore_patterns("results", "__pycache__")
    shutil.copytree(ROOT / "scenarios", tmp_path / "scenarios", ignore=ignored)
    done = run_samples(page, tmp_path)
    assert done.returncode == 0, done.stdout[-6000:]


@pytest.mark.parametrize("sample", ["```sh\nfalse\ntrue\n```", "```python\nassert x == 2\n```"])
def test_a_broken_sample_is_noticed(tmp_path, sample):
    (tmp_path / "page.md").write_text(
        '<!-- not run: set-up -->\n```sh\nfalse\n```\n```csv title="x.csv"\n1\n```\n'
        f'```python\nx = int(open("x.csv").read())\n```\n{sample}\n'
    )
    done = run_samples(tmp_path / "page.md", tmp_path)
    assert done.returncode != 0 and "page.md, line 11\n" in done.stdout


def prose(page):
    return samples_in_docs.FENCE.sub("", page.read_text(encoding="utf-8"))


@each_page
def test_the_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)\)", re.sub("`[^`\n]*`", "", prose(page)))
    for name, anchor in links:
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            titles = re.findall("^#+ (.*)", prose(target), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
            assert anchor in anchors, f"{name}#{anchor}"


def undocumented(words, page):
    text = (ROOT / "docs/reference" / page).read_text(encoding="utf-8")
    return [word for word in words if not re.search(rf"(?<![\w-]){word}(?![\w-])", text)]


def test_the_reference_names_every_key_field_and_option():
    keys = [key for section in SECTIONS.values() for key in section.model_fields]
    assert undocumented(keys, "scenario.md") == []
    records = record.Record.__subclasses__()
    fields = [f.alias or name for record in records for name, f in record.model_fields.items()]
    assert undocumented(fields, "results.md") == []
    commands = get_command(app).commands
    flags = {flag for each in commands.values() for option in each.params for flag in option.opts}
    words = [*commands, *(flag for flag in flags if flag.startswith("--"))]
    assert undocumented(words, "commands.md") == []
