"""The page of `simulate`. It is apart from the others, whose imports would slow that command."""

from collections.abc import Sequence

from passivenet_fmi.cosim.trajectory import Trajectory
from passivenet_fmi.plots.signals import furthest
from passivenet_fmi.report.invocation import Invocation
from passivenet_fmi.report.motion import Motion
from passivenet_fmi.report.plane import plane_figures
from passivenet_fmi.report.render import render
from passivenet_fmi.report.scene import Scene


def simulation_page(
    scene: Scene,
    trajectory: Trajectory,
    settings: Sequence[tuple[str, str]],
    invocation: Invocation,
) -> str:
    motion = Motion(scene, trajectory, furthest(scene.by_port(trajectory.outputs)[..., 0]))
    return render(
        "simulation.html",
        scene=scene,
        ports=scene.ports,
        trajectory=trajectory,
        settings=settings,
        invocation=invocation,
        motion=motion,
        planes=plane_figures(motion),
    )
