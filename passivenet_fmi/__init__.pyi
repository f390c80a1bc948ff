# The public names. Each is imported on first use, so that commands start at once.
from .agents.definitions import FmuAgent as FmuAgent
from .agents.definitions import ModelicaAgent as ModelicaAgent
from .agents.definitions import SampledAgent as SampledAgent
from .agents.network import Network as Network
from .cosim.trajectory import Trajectory as Trajectory
from .errors import FmuError as FmuError
from .errors import InputError as InputError
from .errors import PassivenetError as PassivenetError
from .errors import RunError as RunError
from .network.controllers import Controller as Controller
from .network.controllers import Cubic as Cubic
from .network.controllers import Integral as Integral
from .network.controllers import Lag as Lag
from .network.controllers import Proportional as Proportional
from .network.controllers import Saturating as Saturating
from .network.problems import FlowSolution as FlowSolution
from .network.problems import PotentialSolution as PotentialSolution
from .network.problems import solve_flow_problem as solve_flow_problem
from .network.problems import solve_potential_problem as solve_potential_problem
from .network.samples import Sample as Sample
from .probing.passivity.control_affine import check_control_affine as check_control_affine
from .probing.passivity.estimators import Shortage as Shortage
from .probing.passivity.estimators import shortage_bound as shortage_bound
from .probing.passivity.estimators import shortage_by_probing as shortage_by_probing
from .probing.passivity.estimators import shortage_from_trajectory as shortage_from_trajectory
from .probing.passivity.transformation import Transformation as Transformation
from .probing.passivity.transformation import (
    passivating_transformation as passivating_transformation,
)
from .report.result import ProbeResult as ProbeResult
from .report.result import Result as Result
from .report.ssp import export_ssp as export_ssp
from .report.write import read_result as read_result
from .scenario.load import Scenario as Scenario
from .scenario.load import load_scenario as load_scenario
from .study.design import synthesize as synthesize
from .study.probe import probe as probe
from .study.run import run as run
from .study.simulation import simulate as simulate
from .synthesis.design import Design as Design

__version__: str
