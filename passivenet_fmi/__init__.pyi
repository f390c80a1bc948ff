# The public names. Each is imported on first use, so that commands start at once.
from .analysis.passivity.control_affine import check_control_affine as check_control_affine
from .analysis.passivity.estimators import Shortage as Shortage
from .analysis.passivity.estimators import shortage_bound as shortage_bound
from .analysis.passivity.estimators import shortage_by_probing as shortage_by_probing
from .analysis.passivity.estimators import shortage_from_trajectory as shortage_from_trajectory
from .analysis.passivity.transformation import Transformation as Transformation
from .analysis.passivity.transformation import (
    passivating_transformation as passivating_transformation,
)
from .analysis.problems import FlowSolution as FlowSolution
from .analysis.problems import PotentialSolution as PotentialSolution
from .analysis.problems import solve_flow_problem as solve_flow_problem
from .analysis.problems import solve_potential_problem as solve_potential_problem
from .cosim.trajectory import Trajectory as Trajectory
from .errors import FmuError as FmuError
from .errors import InputError as InputError
from .errors import PassivenetError as PassivenetError
from .errors import RunError as RunError
from .export.design import export_design as export_design
from .export.design import export_ssp as export_ssp
from .model.agents import FmuAgent as FmuAgent
from .model.agents import ModelicaAgent as ModelicaAgent
from .model.agents import SampledAgent as SampledAgent
from .model.agents import SetpointAgent as SetpointAgent
from .model.changes import Case as Case
from .model.changes import Event as Event
from .model.changes import Robustness as Robustness
from .model.controllers import Controller as Controller
from .model.controllers import Cubic as Cubic
from .model.controllers import Integral as Integral
from .model.controllers import Lag as Lag
from .model.controllers import Proportional as Proportional
from .model.controllers import Saturating as Saturating
from .model.deployment import Deployment as Deployment
from .model.network import Network as Network
from .model.port_samples import PortSample as PortSample
from .model.samples import Sample as Sample
from .model.signals import Signal as Signal
from .report.result import ProbeResult as ProbeResult
from .report.result import Result as Result
from .report.write import read_result as read_result
from .scenario.load import Scenario as Scenario
from .scenario.load import load_scenario as load_scenario
from .scenario.signals import read_signals as read_signals
from .study.design import synthesize as synthesize
from .study.probe import probe as probe
from .study.run import run as run
from .study.simulation import simulate as simulate
from .synthesis.design import Design as Design

__version__: str
