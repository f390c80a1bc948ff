"""What a model's annotations tell the tools that import its FMU."""

import zipfile

import networkx as nx
import numpy as np
import pytest
from fmpy import read_model_description
from fmpy.validation import validate_fmu
from lxml import etree

import passivenet_fmi as pn
from tests.support.modelica import export


@pytest.mark.parametrize("fmi_version", [2, 3])
def test_the_experiment_and_relative_quantities(fmi_version):
    text = """
        model M
          type Difference = Real(unit = "K") annotation(absoluteValue = false);
          type Rise = Difference(min = 0);
          model Part
            Rise rise = 1;
            annotation(experiment(StopTime = 3));
          end Part;
          Part part;
          Real level(unit = "K") = 293;
          Real step(unit = "K") = 2 annotation(absoluteValue = false);
          annotation(
            Documentation(info = "experiment(StopTime = 4)"),
            experiment(StartTime = -1, StopTime = 2.5e2, Tolerance = 1e-07, Interval = 0.5));
        end M;"""
    fmu = export(text, fmi_version=fmi_version)
    assert validate_fmu(fmu) == []
    description = read_model_description(fmu)
    run = description.defaultExperiment
    settings = run.startTime, run.stopTime, run.tolerance, run.stepSize
    assert list(map(float, settings)) == [-1, 250, 1e-7, 0.5]
    with zipfile.ZipFile(fmu) as archive:
        root = etree.fromstring(archive.read("modelDescription.xml"))
    relative = root.xpath("//*[@relativeQuantity='true']/ancestor-or-self::*/@name")
    assert relative == ["part.rise", "step"]


def test_a_load_that_comes_on_within_the_experiment_is_waited_for():
    fmu = export("""
        model M
          input Real u;
          output Real y(start = 0, fixed = true);
          parameter Real w = 1, A = 1;
        equation
          0.5*der(y) = u + w + A*(1 + sign(time - 600)) - y;
          annotation(experiment(StopTime = 1000));
        end M;""")
    loads = [(1.0, 1.0), (-0.5, 0.0), (0.3, -0.5)]
    agents = [pn.FmuAgent(fmu, name=f"a{w}", parameters={"w": w, "A": A}) for w, A in loads]
    result = pn.run(pn.Scenario(pn.Network(agents, nx.path_graph(3)), epsilon=0.05))

    incidence = np.array([[1, 0], [-1, 1], [0, -1]])
    laplacian = incidence * [edge.gain for edge in result.edges] @ incidence.T
    outputs = np.linalg.solve(np.eye(3) + laplacian, [w + 2 * A for w, A in loads])
    error = np.linalg.norm(outputs @ incidence)
    assert result.verdict == "met"
    assert result.error == pytest.approx(error, rel=1e-3)
    assert error <= result.bound <= 0.05
