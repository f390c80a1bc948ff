"""Describe a finished simulation to its page."""

from pathlib import Path

from fmu_tools.arrays import Floats
from passivenet_fmi.cosim.trajectory import Trajectory
from passivenet_fmi.model.deployment import Deployment
from passivenet_fmi.model.goal import Norm
from passivenet_fmi.model.interconnection import Interconnection
from passivenet_fmi.model.script import Script
from passivenet_fmi.plant.prepared import Preparation
from passivenet_fmi.report.invocation import Invocation
from passivenet_fmi.report.record import PortResult
from passivenet_fmi.report.scene import Scene
from passivenet_fmi.report.tables import loop_facts
from passivenet_fmi.report.write import write_simulation_page


def write_page(
    folder: Path,
    trajectory: Trajectory,
    preparation: Preparation,
    script: Script,
    loop: Interconnection,
    gains: Floats,
    deployment: Deployment | None,
    norm: Norm,
    invocation: Invocation,
) -> None:
    ports = [PortResult(**port._asdict()) for port in preparation.ports]
    stages = (stage for stage in script.stages if stage.time < trajectory.time[-1])
    scene = Scene(
        stages=[(stage.time, stage.wiring(loop.wiring)) for stage in stages],
        ports=ports,
        moving=script.has_rates,
        leader=next((i for i, agent in enumerate(preparation.agents) if agent.ramp), None),
        sampled=deployment is not None,
        norm=norm,
    )
    settings = loop_facts(loop, gains, deployment, ports)
    write_simulation_page(folder, scene, trajectory, settings, invocation)
