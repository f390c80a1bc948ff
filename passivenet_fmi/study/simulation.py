"""Follow a network through time under given gains."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from numbers import Real
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fmu_tools.arrays import Floats
from fmu_tools.errors import InputError
from fmu_tools.runner import Runner
from passivenet_fmi import progress
from passivenet_fmi.cosim.observers import KEPT_VALUES, Rows, Thinned
from passivenet_fmi.cosim.sampled import Timing
from passivenet_fmi.cosim.trajectory import Trajectory
from passivenet_fmi.model.changes import Event
from passivenet_fmi.model.compensation import Compensation
from passivenet_fmi.model.deployment import Deployment, require_deployment
from passivenet_fmi.model.goal import Norm, require_norm
from passivenet_fmi.model.interconnection import Interconnection
from passivenet_fmi.model.network import Network
from passivenet_fmi.model.ports import are_numbers, counted, entries
from passivenet_fmi.model.script import write_script
from passivenet_fmi.plant.budget import BudgetError, TimeBudget
from passivenet_fmi.plant.fleet import Fleet
from passivenet_fmi.plant.prepare import prepare
from passivenet_fmi.plant.variants import check_changes
from passivenet_fmi.report.folder import simulation_folder
from passivenet_fmi.report.invocation import describe
from passivenet_fmi.report.write import simulation_writers
from passivenet_fmi.study.brief import fitted_script
from passivenet_fmi.study.following import survey_and_follow
from passivenet_fmi.study.remarks import asks_for_compensators, grouped, require_running, with_ports
from passivenet_fmi.synthesis.design import Design

MAX_ROWS = 100_000_000
_JOBS = (
    "passivenet_fmi.study.following",
    "passivenet_fmi.analysis.laplacian",
    "passivenet_fmi.plant.fleet",
)


def simulate(
    network: Network,
    gains: ArrayLike | Design | None,
    *,
    stop: float,
    interval: float | None = None,
    tolerance: float | None = None,
    deployment: Deployment | None = None,
    events: Sequence[Event] = (),
    port_weights: ArrayLike | None = None,
    norm: Norm = "euclidean",
    out: str | PathLike[str] | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    timeout: float | None = None,
    time_budget: float | None = None,
) -> Trajectory:
    """Co-simulate the network from time zero to `stop`, through its signals and `events`.

    `gains` is one number, one for each edge, or a Design, whose compensators and edge filter then
    apply. With a `deployment`, or a Design that has one, the controllers are sampled. Outputs are
    reported every `interval`, or else at every step of the master. `tolerance` is the absolute
    error aimed at; the default is 1e-4 of the outputs' motion. With `out`, every row is streamed
    to trajectory.csv, inputs.csv and any recorded.csv in that folder, while the returned rows may
    be thinned. Where a run's trajectory is there already, the files go into the subfolder
    `simulation`. The page simulation.html goes beside them. After `time_budget` seconds it raises
    RunError, and the tables keep their rows.

    With several ports, port j has each edge's gain times `port_weights[j]`. They are those of the
    Design, or else all one. `norm` says how the page sums up the edges' errors.
    """
    _check_times(stop, interval, tolerance)
    require_running(network, "simulate", "certify its steady state with `run`")
    require_deployment(deployment)
    require_norm(norm)
    budget, invocation = TimeBudget(time_budget), describe("simulate")
    warnings, script = [], write_script(network, events)
    names = script.record_names(network.wiring.names)
    if late := [stage.time for stage in script.stages[1:] if stage.time >= stop]:
        warnings.append(f"The simulation stops before it can show the event at {late[0]:g} s.")
    if isinstance(gains, Design):
        if gains.reason is not None:
            warnings.append(f"This design is not known to meet its goal. {gains.reason}")
        port_weights = gains.port_weights if port_weights is None else port_weights
        designed_for, compensation, gains = gains.deployment, gains.compensation, gains.gains
    else:
        designed_for, compensation = None, Compensation()
        if asks_for_compensators(network):
            warnings.append(
                "These gains come without compensators, so passivate = true has no effect. "
                "Give the gains.csv in the folder of a finished run, or a Design in Python."
            )
    if deployment is not None and deployment.fixes_filter:
        compensation = replace(compensation, filter=deployment.filter)
    elif deployment is not None and designed_for is None:
        warnings.append(
            "These gains come without an edge filter, so the sampled loop has none. Give the "
            "gains.csv of a run with [deployment], a Design in Python, or `lead` and `lag`."
        )
    deployment = deployment or designed_for
    job = partial(
        survey_and_follow,
        timing=Timing(deployment.period, deployment.delay) if deployment else None,
        gains=network.wiring.edge_gains(gains),
        stop=float(stop),
        interval=interval,
        tolerance=tolerance,
    )
    with ExitStack() as stack:
        runner = stack.enter_context(Runner(workers, cluster, timeout, preload=_JOBS))
        preparation = prepare(network.agents)
        network = with_ports(network, _weights(port_weights, len(preparation.ports)))
        check_changes(preparation.agents, events)
        wiring, script = network.wiring, fitted_script(network, events, preparation)
        job = partial(
            job,
            interconnection=Interconnection(wiring, network.controller, compensation),
            moving=script.has_rates,
            script=script if script.has_changes or names else None,
        )
        columns, input_columns = preparation.columns("output"), preparation.columns("input")
        kept = Thinned(max_rows=max(2, KEPT_VALUES // (len(columns) + len(names))))
        writers = []
        if out is not None:
            folder = simulation_folder(Path(out))
            writers = stack.enter_context(
                simulation_writers(folder, columns, names, input_names=input_columns)
            )
            if folder != Path(out):
                warnings.append(
                    f"The run's trajectory.csv in {out} is kept. This one is in {folder}."
                )

        def receive(block: Rows) -> None:
            outputs, recorded = np.hsplit(block.outputs, [len(columns)])
            given = preparation.given_inputs(block.inputs)
            for writer, table in zip(writers, (outputs, given, recorded), strict=False):
                writer.write(block.times, table)
            for time, row, inputs in zip(block.times, block.outputs, given, strict=True):
                kept.add(time, np.array(row), np.array(inputs))

        progress.announce(f"Co-simulating {wiring.agent_count:,} agents")
        fleet = Fleet(preparation.agents, runner, budget)
        _check_stop_times(network, fleet, stop)
        try:
            while isinstance(followed := fleet.together(job, receive, stop=stop), list):
                fleet.use_model_exchange(followed)
        except BudgetError as spent:
            if not len(times := kept.arrays()[0]):
                raise
            stack.close()
            where = "" if out is None else f", and its rows are in {folder / 'trajectory.csv'}"
            cause = f"{spent.cause}. It got to t = {times[-1]:.6g} s of {stop:g} s{where}"
            raise BudgetError(cause, place=spent.place, remedy=spent.remedy) from None

    warnings += [*preparation.warnings, *runner.warnings, *grouped(wiring.names, fleet.remarks)]
    warnings += grouped(wiring.names, dict(enumerate(followed.agent_warnings)))
    warnings += followed.warnings
    if kept.stride > 1 and out is None:
        warnings.append(f"Only one row in {kept.stride} is kept; give `out` to stream them all.")
    times, rows, inputs = kept.arrays()
    outputs, recorded = np.hsplit(rows, [len(columns)])
    trajectory = Trajectory(
        names=columns,
        input_names=input_columns,
        units=tuple((port.input_unit, port.output_unit) for port in preparation.ports),
        time=times,
        outputs=outputs,
        inputs=inputs,
        steps=followed.steps,
        stepping_seconds=followed.stepping_seconds,
        warnings=tuple(warnings),
        recorded=dict(zip(names, recorded.T, strict=True)),
    )
    if out is not None:
        # The page's libraries take a while to import, and only those who want files need them.
        from passivenet_fmi.study.simulated import write_page

        loop = Interconnection(wiring, network.controller, compensation)
        settings = loop, wiring.edge_gains(gains), deployment
        write_page(folder, trajectory, preparation, script, *settings, norm, invocation)
    return trajectory


def _weights(given: ArrayLike | None, ports: int) -> Floats:
    if given is None:
        return np.ones(ports)
    weights = entries(given)
    if not (
        are_numbers(weights, 1e60)
        and len(weights) == ports
        and min(weights) > 0
        and weights[0] == 1
    ):
        raise InputError(
            f"they are {given!r:.80}, and the agents have {counted(ports)}",
            place="port_weights",
            remedy="Give a positive number for each port, of which the first is 1. In a scenario "
            "they follow from epsilon, which needs one value or one for each port.",
        )
    return np.array(weights, dtype=float)


def _check_stop_times(network: Network, fleet: Fleet, stop: float) -> None:
    for agent, prepared in zip(network.agents, fleet.agents, strict=True):
        if stop > (last := prepared.adapter.stop_time) * (1 + 1e-9):
            raise agent.error(
                f"it may be run for {last:g} s, up to its stop time, and `stop` is {stop:g} s",
                "Give an earlier `stop`, or a later stop_time if the FMU allows one.",
            )


def _check_times(stop: float, interval: float | None, tolerance: float | None) -> None:
    for name, value in (("stop", stop), ("interval", interval), ("tolerance", tolerance)):
        if (value is not None or name == "stop") and not (
            isinstance(value, Real) and 0 < value < math.inf
        ):
            raise InputError(f"{name} is {value!r}", place=name, remedy="Give a positive number.")
    if interval is not None and stop / interval > MAX_ROWS:
        raise InputError(
            f"it asks for {stop / interval:.3g} rows, and the limit is {MAX_ROWS:,}",
            place="interval",
            remedy="Give a longer interval, or leave it out.",
        )
