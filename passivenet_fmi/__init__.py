"""Certified coupling gains for networks of black-box agents."""

from typing import TYPE_CHECKING

from fmu_tools.lazy import lazy_names

__version__ = "0.1.0"
__all__ = [
    "Controller",
    "Cubic",
    "Design",
    "FlowSolution",
    "FmuAgent",
    "FmuError",
    "InputError",
    "Integral",
    "Lag",
    "ModelicaAgent",
    "Network",
    "PassivenetError",
    "PotentialSolution",
    "ProbeResult",
    "Proportional",
    "Result",
    "RunError",
    "Sample",
    "SampledAgent",
    "Saturating",
    "Scenario",
    "Shortage",
    "Trajectory",
    "Transformation",
    "check_control_affine",
    "export_ssp",
    "load_scenario",
    "passivating_transformation",
    "probe",
    "read_result",
    "run",
    "shortage_bound",
    "shortage_by_probing",
    "shortage_from_trajectory",
    "simulate",
    "solve_flow_problem",
    "solve_potential_problem",
    "synthesize",
]

if TYPE_CHECKING:
    from fmu_tools.errors import FmuError, InputError, PassivenetError, RunError
    from passivenet_fmi.agents.definitions import FmuAgent, ModelicaAgent, SampledAgent
    from passivenet_fmi.agents.network import Network
    from passivenet_fmi.cosim.trajectory import Trajectory
    from passivenet_fmi.network.controllers import (
        Controller,
        Cubic,
        Integral,
        Lag,
        Proportional,
        Saturating,
    )
    from passivenet_fmi.network.problems import (
        FlowSolution,
        PotentialSolution,
        solve_flow_problem,
        solve_potential_problem,
    )
    from passivenet_fmi.network.samples import Sample
    from passivenet_fmi.probing.passivity.control_affine import check_control_affine
    from passivenet_fmi.probing.passivity.estimators import (
        Shortage,
        shortage_bound,
        shortage_by_probing,
        shortage_from_trajectory,
    )
    from passivenet_fmi.probing.passivity.transformation import (
        Transformation,
        passivating_transformation,
    )
    from passivenet_fmi.report.result import ProbeResult, Result
    from passivenet_fmi.report.ssp import export_ssp
    from passivenet_fmi.report.write import read_result
    from passivenet_fmi.scenario.load import Scenario, load_scenario
    from passivenet_fmi.study.design import synthesize
    from passivenet_fmi.study.probe import probe
    from passivenet_fmi.study.run import run
    from passivenet_fmi.study.simulation import simulate
    from passivenet_fmi.synthesis.design import Design
else:
    __getattr__, __dir__ = lazy_names(
        globals(),
        {
            "fmu_tools.errors": ["FmuError", "InputError", "PassivenetError", "RunError"],
            "passivenet_fmi.agents.definitions": ["FmuAgent", "ModelicaAgent", "SampledAgent"],
            "passivenet_fmi.agents.network": ["Network"],
            "passivenet_fmi.cosim.trajectory": ["Trajectory"],
            "passivenet_fmi.network.controllers": [
                "Controller",
                "Cubic",
                "Integral",
                "Lag",
                "Proportional",
                "Saturating",
            ],
            "passivenet_fmi.network.problems": [
                "FlowSolution",
                "PotentialSolution",
                "solve_flow_problem",
                "solve_potential_problem",
            ],
            "passivenet_fmi.network.samples": ["Sample"],
            "passivenet_fmi.probing.passivity.control_affine": ["check_control_affine"],
            "passivenet_fmi.probing.passivity.estimators": [
                "Shortage",
                "shortage_bound",
                "shortage_by_probing",
                "shortage_from_trajectory",
            ],
            "passivenet_fmi.probing.passivity.transformation": [
                "Transformation",
                "passivating_transformation",
            ],
            "passivenet_fmi.report.result": ["ProbeResult", "Result"],
            "passivenet_fmi.report.ssp": ["export_ssp"],
            "passivenet_fmi.report.write": ["read_result"],
            "passivenet_fmi.scenario.load": ["Scenario", "load_scenario"],
            "passivenet_fmi.study.design": ["synthesize"],
            "passivenet_fmi.study.probe": ["probe"],
            "passivenet_fmi.study.run": ["run"],
            "passivenet_fmi.study.simulation": ["simulate"],
            "passivenet_fmi.synthesis.design": ["Design"],
        },
    )
