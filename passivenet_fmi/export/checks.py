"""Whether a run can be exported, and at what period."""

import math
from collections import Counter

from fmu_tools.errors import InputError
from passivenet_fmi.export.law import SETTINGS
from passivenet_fmi.export.packing import require_xml_text
from passivenet_fmi.export.signals import columns, has_every_port
from passivenet_fmi.model.deployment import MOST_DELAYED_TICKS, require_period
from passivenet_fmi.report.result import Result


def has_tables(result: Result) -> bool:
    """Whether some agent is only samples, with which [deployment] is refused."""
    return any(
        agent.samples and not agent.origin and agent.setpoint is None for agent in result.agents
    )


def _advice(result: Result) -> str:
    if has_tables(result):
        return "Samples say nothing of dynamics, so try this period on the plant with care."
    return "To design for this period and check it, add [deployment] to the scenario and run again."


def check_design(result: Result, place: str) -> None:
    if not result.edges or any(edge.gain is None for edge in result.edges):
        raise InputError(
            f"the run found no gains: its verdict is {result.verdict!r}",
            place=place,
            remedy='Export a run that has gains. method = "fixed" takes gains of your own.',
        )
    kind = result.controller.kind
    if kind not in SETTINGS:
        raise InputError(
            f"the {kind} controller is Python code, which cannot go into C or an FMU",
            place=place,
            remedy=f"Design with one of {', '.join(SETTINGS)}, or hand on gains.csv instead.",
        )
    names = {agent.name for agent in result.agents}
    ends = {end for edge in result.edges for end in (edge.tail, edge.head)}
    setting = SETTINGS[kind]
    periods = [result.sample_period, result.delayed_sample_period]
    periods += [agent.origin.step for agent in result.agents if agent.origin]
    if (
        ends != names
        or len(names) != len(result.agents)
        or (setting and setting not in result.controller.parameters)
        or any(period is not None and period <= 0 for period in periods)
        or not _deployment_is_whole(result)
        or not has_every_port(result)
    ):
        raise InputError(
            "its agents, edges, controller and steps are not those that a run writes",
            place=place,
            remedy="Run the scenario again.",
        )


def check_variable_names(result: Result, place: str) -> None:
    """The coupling FMU names its variables after the agents and their ports."""
    for names in columns(result, "output"), columns(result, "input"):
        for name, count in Counter(names).items():
            require_xml_text(name, place, one_line=True)
            if count > 1:
                raise InputError(
                    f"two of the agents' ports would both be called {name!r}",
                    place=place,
                    remedy="Take the dots out of the agents' names and run again, or export as .c.",
                )


def _deployment_is_whole(result: Result) -> bool:
    if (deployment := result.deployment) is None:
        return True
    lead, lag = deployment.filter.lead, deployment.filter.lag
    return (
        deployment.period > 0
        and 0 <= deployment.delay <= MOST_DELAYED_TICKS * deployment.period
        and (lead == lag == 0 or (lead >= 0 and lag > 0))
    )


def choose_period(result: Result, asked: float | None, warnings: list[str]) -> float | None:
    """The deployment's period, or else the one that was asked for."""
    if asked is None:
        return result.deployment.period if result.deployment else None
    require_period(asked)
    if result.deployment:
        own = result.deployment.period
        if not math.isclose(asked, own, rel_tol=1e-9):
            raise InputError(
                f"the period is {asked:.12g} s, and the run designed and judged the loop for "
                f"{own:.12g} s",
                place="period",
                remedy="Leave --period out, or change the period under [deployment] and run again.",
            )
        return own
    known, advice = result.sample_period, _advice(result)
    if known is None:
        warnings.append(
            f"The run states no stable period, so the loop may diverge at {asked:g} s. {advice}"
        )
    elif asked > known:
        warnings.append(
            f"The period of {asked:g} s is longer than the run's longest stable one, "
            f"{known:.6g} s, so expect the loop to diverge. {advice}"
        )
    elif result.sampled_ticks is None:
        warnings.append(
            f"The run's stable period of {known:.6g} s comes from a fitted model, and the sampled "
            f"loop was never run, so it may diverge at {asked:g} s. {advice}"
        )
    return float(asked)
