"""The report in a real browser."""

from dataclasses import replace

import networkx as nx
import pytest
from lxml import html

from passivenet_fmi.report.record import AgentResult
from passivenet_fmi.report.result import ProbeResult
from passivenet_fmi.report.write import write_probe, write_run
from tests.support.browser import open_page
from tests.support.exported import deployed
from tests.support.results import PORTS, linear_run, ported_run

MARKUP = "<img src=x onerror=\"console.log('ran')\">"
FINDINGS = {
    "tests": 40,
    "violations": 3,
    "input_shortage": 0.25,
    "output_shortage": None,
    "band": (0.01, 100),
    "summary": MARKUP,
}
LAG = {"poles": [(-1, 0)], "residues": [(1, 0)], "delay": 0.5}


def drawn(folder):
    """The finished page, which must have drawn every visible plot without a word of complaint."""
    text, console = open_page(folder / "report.html")
    assert console == []
    page = html.fromstring(text)
    assert page.body.get("data-drawn") == "true"
    main = page.body.find("main")
    for plot in main.find_class("plot"):
        assert plot.find_class("trace") or plot.getparent().get("hidden") is not None
    assert not main.xpath(".//img | .//b | .//a[not(starts-with(@href, '#'))]")
    return main


def headings(main):
    return [heading.text for heading in main.iter("h2")]


def test_the_browser_would_report_an_error(tmp_path):
    (tmp_path / "broken.html").write_text("<script>missing()</script>")
    assert "missing is not defined" in open_page(tmp_path / "broken.html")[1][0]


def test_every_section_is_drawn_and_names_stay_text(tmp_path):
    names = [MARKUP, "</script><b>bold</b>", '<a href="x">link</a>', "{{ 1 + 1 }}"]
    result, trajectory = linear_run(
        nx.path_graph(4),
        names=names,
        name=MARKUP,
        unit="<b>K</b>",
        reason=MARKUP,
        warnings=[f"See {MARKUP}"],
        washout={"sigma": 0.3, "pole": 0.3},
        sample_period=0.02,
        ports=[dict.fromkeys(PORTS[0], MARKUP)],
        stable_gains={"band": (0.02, 200), "unstable": [(50, 200)]},
        transient={"time_to_goal": 3, "peak_error": 0.3, "peak_input": 5},
        limits={"time_to_goal": 4, "peak_error": 0.5, "peak_input": 4},
        **deployed(0.1, 0.15, lead=0.5, lag=7.0),
        history=[{"gain_norm": k, "error": 1 / k, "met": k == 3} for k in (1, 2, 3)],
        next_experiments=[{"agent": MARKUP, "input": 1, "output": 2}],
    )
    trajectory = replace(trajectory, inputs=-trajectory.outputs)
    short = {"passivity": FINDINGS, "feedback": {"gain": 2, "centre": 1}, "linear_model": LAG}
    agents = [AgentResult(**result.agents[0].model_dump() | short), *result.agents[1:]]
    edges = [result.edges[0].model_copy(update={"gain": 3.0}), *result.edges[1:]]
    write_run(tmp_path, result.model_copy(update={"agents": agents, "edges": edges}), trajectory)
    with (tmp_path / "report.html").open("a") as page:
        page.write('<script>document.querySelectorAll(".switch button")[1].click()</script>')

    main = drawn(tmp_path)
    assert [view.get("hidden") for view in main.find_class("view")] == ["", None]
    assert main[0].findtext("h1") == "The network settles within the tolerance."
    assert headings(main) == [
        *("Warnings", "Does it work?", "What do I deploy?", "How close is it to failing?"),
        *("What was assumed?", "What do I do next?", "Terms"),
    ]
    legends = {label.text_content() for label in main.find_class("legendtext")}
    assert {"limit on the peak input", "limit on the peak error", "time limit"} <= legends
    assert {*names, "not passive", "unstable by the fitted models"} <= legends
    assert "ab" * 32 in main.text_content()


def test_ten_thousand_agents_stay_light(tmp_path):
    result, trajectory = linear_run(nx.grid_2d_graph(100, 100), rows=20)
    write_run(tmp_path, result, replace(trajectory, inputs=-trajectory.outputs))
    assert (tmp_path / "report.html").stat().st_size < 8e6
    main = drawn(tmp_path)
    assert len(main.find_class("plot")) < 10 and len(main.xpath(".//tr")) < 80
    assert max(result.edges, key=lambda edge: abs(edge.error)).tail in main.text_content()


@pytest.mark.parametrize("kind", ["probe", "uncertified"])
def test_pages_with_no_co_simulation(tmp_path, kind):
    agent = AgentResult(name=MARKUP, samples=[(0, 1), (1, 0), (2, 3)], passivity=FINDINGS)
    if kind == "probe":
        write_probe(tmp_path, ProbeResult(agent=agent, monotone=False))
    else:
        nothing = dict.fromkeys(["bound", "error", "convergence"]) | {"sweep": []}
        edges = [{"from": MARKUP, "to": "b", "gain": None}]
        agents = [agent, {"name": "b"}]
        result, _ = linear_run(
            nx.path_graph(2), verdict="uncertified", edges=edges, agents=agents, **nothing
        )
        write_run(tmp_path, result, None)
    main = drawn(tmp_path)
    assert ("not monotone" if kind == "probe" else "No gain") in main[0].findtext("h1")
    assert "Where passivity fails" in main.text_content() and "over time" not in main.text_content()


def test_several_ports_are_drawn_in_their_plane(tmp_path):
    write_run(tmp_path, *ported_run(nx.cycle_graph(5), [p | {"output_unit": "m"} for p in PORTS]))
    captions = [caption.text for caption in drawn(tmp_path).iter("figcaption")]
    assert captions[:2] == ["Paths in x and y", "Paths in x and psi"]


def test_a_print_does_not_wait_for_the_plots(tmp_path):
    write_run(tmp_path, *linear_run(nx.path_graph(3)))
    with (tmp_path / "report.html").open("a") as page:
        page.write(
            """<script>
            const blank = () => [...document.querySelectorAll(".plot")].filter(
                (plot) => plot.offsetParent && !plot.querySelector(".trace")).length;
            document.body.dataset.before = blank();
            dispatchEvent(new Event("beforeprint"));
            document.body.dataset.printed = blank();
            </script>"""
        )
    body = drawn(tmp_path).getparent()
    assert int(body.get("data-before")) > 0 and body.get("data-printed") == "0"
