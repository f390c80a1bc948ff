"""Probe, choose gains, co-simulate, and judge."""

from dataclasses import replace
from os import PathLike

from passivenet_fmi.report.invocation import describe
from passivenet_fmi.report.result import Result
from passivenet_fmi.report.write import clear_results, write_run
from passivenet_fmi.scenario.load import Scenario, load_scenario
from passivenet_fmi.study.baseline import Baseline
from passivenet_fmi.study.brief import Brief
from passivenet_fmi.study.design import open_study
from passivenet_fmi.study.records import run_record
from passivenet_fmi.study.session import Execution
from passivenet_fmi.synthesis.methods import make_method, method_options


def run(
    scenario: str | PathLike[str] | Scenario,
    *,
    out: str | PathLike[str] | None = None,
    method: str | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    timeout: float | None = None,
    time_budget: float | None = None,
    fresh: bool = False,
    baseline: str | PathLike[str] | Result | None = None,
    baseline_tolerance: float | None = None,
) -> Result:
    """Run a scenario, and write the result files into the folder `out` if that is given.

    A goal that does not hold is a result, not an error: see `Result.holds` and `Result.verdict`.
    `method` replaces the scenario's. `fresh` measures again what the store holds. After
    `time_budget` seconds the job stops, and the result has what was found by then. The verdict is
    `missed` where a figure is worse than in the earlier run `baseline`, by more than the share
    `baseline_tolerance`, which is 0.1 by default.
    """
    invocation = describe(
        "run",
        None if isinstance(scenario, Scenario) or isinstance(baseline, Result) else scenario,
        out=out,
        method=method,
        time_budget=time_budget,
        baseline=baseline,
        baseline_tolerance=baseline_tolerance,
    )
    if not isinstance(scenario, Scenario):
        invocation = invocation.reading(scenario)
    try:
        # The baseline may be in the very folder that is about to be cleared.
        earlier = Baseline.read(baseline, baseline_tolerance)
    finally:
        if out is not None:
            clear_results(out)
    if not isinstance(scenario, Scenario):
        scenario = load_scenario(scenario, method=method)
    elif method is not None:
        scenario = _with_method(scenario, method)
    chosen, network = make_method(scenario.method, **scenario.options), scenario.network
    execution = Execution(workers, cluster, timeout, time_budget, fresh)
    changes = scenario.events, scenario.cases, scenario.robustness
    with open_study(
        Brief(network, scenario.goal, scenario.deployment, *changes), chosen, execution
    ) as study:
        outcome = study.carry_out()
        scenario = replace(scenario, network=study.brief.network)
        result = run_record(scenario, study.session, outcome, study.brief.goal.moving)
    if earlier is not None:
        result = earlier.judge(result)
    if out is not None:
        trajectory = outcome.shown.trajectory if outcome.shown else None
        if trajectory is not None and trajectory.inputs is not None:
            preparation = study.session.preparation
            trajectory = replace(
                trajectory,
                names=preparation.columns("output"),
                input_names=preparation.columns("input"),
                inputs=preparation.given_inputs(trajectory.inputs),
            )
        write_run(out, result, trajectory, invocation)
    return result


def _with_method(scenario: Scenario, method: str) -> Scenario:
    known = method_options(method)
    warnings = tuple(
        f"The option {option!r} is left out, since the method {method!r} does not take it."
        for option in scenario.options
        if option not in known
    )
    options = {key: value for key, value in scenario.options.items() if key in known}
    return replace(scenario, method=method, options=options, warnings=scenario.warnings + warnings)
