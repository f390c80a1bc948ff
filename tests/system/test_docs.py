"""The manual's samples and notebook run, its links lead somewhere, and its reference is current."""

import re
import shutil
import sys
import tomllib

import nbformat
import pytest
from nbclient import NotebookClient
from typer.main import get_command

import fmu_tools
import passivenet_fmi as pn
from passivenet_fmi.cli.commands import app
from passivenet_fmi.report import record
from passivenet_fmi.scenario.schema import SECTIONS
from scripts.docs import generate
from scripts.docs.blocks import PAGES, ROOT, filled
from tests.support import samples_in_docs
from tests.support.command import user_environment

# test_install.py runs the first run's page, from an installed copy.
FIRST_RUN = ROOT / "docs/first-run.md"
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
# A sample fenced under another name for a language that runs would quietly go unrun.
LANGUAGES = {"sh", "python", "toml", "csv", "modelica", "json", "ini", "yaml", "xml", "c", "text"}


def run_samples(page, folder):
    return samples_in_docs.run_apart(page, folder, sys.executable, user_environment())


@each_page
def test_no_sample_is_left_out_unnoticed(page):
    for block in samples_in_docs.blocks(page):
        assert block.language in LANGUAGES, f"{page.name}, line {block.line}"
        if block.language == "toml":
            tomllib.loads(block.text)
        if elsewhere := re.fullmatch(r"(\S+) runs it", block.excuse or ""):
            name = re.fullmatch(r"passivenet run scenarios/(\w+)\.toml\n", block.text)[1]
            assert f'run("{name}"' in (ROOT / elsewhere[1]).read_text(encoding="utf-8")


@pytest.mark.parametrize("page", [p for p in PAGES if p != FIRST_RUN], ids=lambda page: page.name)
def test_the_samples_run(page, tmp_path):
    ignored = shutil.ignore_patterns("results", "__pycache__")
    shutil.copytree(ROOT / "scenarios", tmp_path / "scenarios", ignore=ignored)
    done = run_samples(page, tmp_path)
    assert done.returncode == 0, done.stdout[-6000:]


def test_the_notebook_shows_tables_and_plots(tmp_path, monkeypatch):
    notebook = nbformat.read(ROOT / "docs/tour.ipynb", as_version=4)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    # No kernel of the user's stands in for this Python.
    monkeypatch.setenv("JUPYTER_DATA_DIR", str(tmp_path))
    monkeypatch.setenv("PATH", user_environment()["PATH"])
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = [
        output.data["text/html"] for output in outputs if "text/html" in output.get("data", {})
    ]
    assert len(shown) == 4
    assert all("<table" in html and "<svg" in html for html in shown)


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


@each_page
def test_what_is_generated_is_current(page):
    text = page.read_text(encoding="utf-8")
    assert text == filled(text, "generated", generate.content), "python -m scripts.docs.generate"
    assert not re.search(r"<!-- summary: .*\n<!-- end", text), "python -m scripts.docs.figures"


def test_the_changelog_begins_with_this_release():
    assert re.search("^## (.*)", prose(ROOT / "CHANGELOG.md"), re.MULTILINE)[1] == pn.__version__


def undocumented(words, page):
    text = (ROOT / "docs/reference" / page).read_text(encoding="utf-8")
    return [word for word in words if not re.search(rf"(?<![\w-]){word}(?![\w-])", text)]


def test_the_reference_names_every_key_field_option_and_public_name():
    keys = [key for section in SECTIONS.values() for key in section.model_fields]
    assert undocumented(keys, "scenario.md") == []
    records = record.Record.__subclasses__()
    fields = [f.alias or name for record in records for name, f in record.model_fields.items()]
    assert undocumented(fields, "results.md") == []
    commands = get_command(app).commands
    flags = {flag for each in commands.values() for option in each.params for flag in option.opts}
    words = [*commands, *(flag for flag in flags if flag.startswith("--"))]
    assert undocumented(words, "commands.md") == []
    assert undocumented([*pn.__all__, *fmu_tools.__all__], "python.md") == []
