"""The OpenModelica back end on the real omc. A build takes 20 s, so one model serves many ends."""

import shutil
import socket
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

import passivenet_fmi as pn
from fmu_tools.errors import InputError
from fmu_tools.export import build_fmu
from tests.support.modelica import hide_installed_libraries, simulate

# scripts/setup.bash installs it there.
OMC = shutil.which("omc") or shutil.which("omc", path=Path(sys.prefix, "openmodelica", "bin"))
pytestmark = pytest.mark.skipif(
    not OMC, reason="needs OpenModelica's omc, which scripts/test installs if it finds micromamba"
)

SLIDER = """model M "Gleitstück, 滑块: dry friction, and a load that is sampled"
  extends PassiveNet.Interfaces.Agent(y(start = 0, fixed = true));
  parameter Real load = 0, friction = 0.5 "Größe der Reibung";
  discrete Real held(start = 0, fixed = true);
  Integer direction(start = 0, fixed = true) "0 while it sticks";
equation
  when sample(0.1, 0.5) then held = load; end when;
  der(y) = if direction == 0 then 0 else u + held - y - direction*friction;
  when {u + held > friction, u + held < -friction, pre(direction)*y < -1e-12} then
    direction = if pre(direction)*y > 0 then pre(direction)
      elseif u + held > friction then 1 elseif u + held < -friction then -1 else 0;
  end when;
  annotation(uses(Unused(version = "1.0")));
end M;
"""


@pytest.fixture(autouse=True)
def offline_omc(tmp_path, monkeypatch):
    """Make omc known, but not its compilers. A download would come to our own socket."""
    hide_installed_libraries(monkeypatch, tmp_path)
    monkeypatch.setenv("OPENMODELICAHOME", str(Path(OMC).resolve().parents[1]))
    with socket.create_server(("127.0.0.1", 0)) as proxy:
        monkeypatch.setenv("https_proxy", f"http://127.0.0.1:{proxy.getsockname()[1]}")
        monkeypatch.setattr("fmu_tools.export.openmodelica.TIMEOUT", 300.0)
        yield
        proxy.setblocking(False)
        with pytest.raises(BlockingIOError):
            proxy.accept()


@pytest.fixture
def source(tmp_path):
    path = tmp_path / 'meine "Stücke"' / "M.mo"
    path.parent.mkdir()
    return path


def test_a_network_with_friction_and_samples(source):
    source.write_text(SLIDER, encoding="utf-16")
    loads = np.array([2.0, 3.0, 5.0])
    agents = [
        pn.ModelicaAgent("M", name=f"slider{k}", source=source, parameters={"load": load})
        for k, load in enumerate(loads)
    ]
    graph = nx.path_graph(len(agents))
    result = pn.run(pn.Scenario(pn.Network(agents, graph), epsilon=0.5))
    edges = nx.incidence_matrix(graph, oriented=True).toarray()
    laplacian = edges * [edge.gain for edge in result.edges] @ edges.T
    speeds = np.linalg.solve(np.eye(len(agents)) + laplacian, loads - 0.5)
    assert result.verdict == "met"
    assert result.error == pytest.approx(np.linalg.norm(speeds @ edges), rel=1e-3)
    assert any("when-equation" in text for text in result.warnings)
    assert any("mishandles events" in text for text in result.warnings)


def test_long_steps_agree_with_the_built_in_exporter():
    builds = [build_fmu("PassiveNet.Agents.RLC", backend=b) for b in ("builtin", "openmodelica")]
    ours, theirs = (simulate(build.path, "y", u=2.0)["y"] for build in builds)
    assert theirs[1:] == pytest.approx(ours[1:], abs=1e-3)


@pytest.mark.parametrize(
    ("body", "version", "said"),
    [
        ("Real x", 2, r"M\.mo, line 2: Error: Expected token"),
        ("Real x, y; equation x = y;", 2, "Too few equations"),
        ('Real x = "größe 温度";', 2, '"größe 温度", expected subtype of Real'),
        ("Other.Pipe pipe;", 2, "Other.Pipe not found"),
        ('Other.Pipe pipe; annotation(uses(Other(version = "1")));', 2, "not found.*--library"),
        ("Modelica.Fluid.Pipe pipe;", 2, "needs the Modelica Standard Library"),
        ("Real x = 1;", 3, "Ask for FMI 2"),
    ],
)
def test_a_fault_is_reported(body, version, said, source):
    source.write_text(f"model M\n{body} end M;", encoding="utf-8")
    with pytest.raises(InputError, match=rf"(?s)OpenModelica says.*{said}"):
        build_fmu("M", source=source, backend="openmodelica", fmi_version=version)
