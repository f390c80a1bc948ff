"""What the reader of a report should do next."""

from typing import NamedTuple

from passivenet_fmi.report.invocation import command
from passivenet_fmi.report.ports import gain_unit, shared_input_unit
from passivenet_fmi.report.record import NextExperimentResult, ProbeRecord, RunRecord
from passivenet_fmi.report.wording import gain_range, has_offsets, lower, number, upper, with_unit


class Step(NamedTuple):
    text: str
    command: str | None = None


def bench_experiments(result: RunRecord) -> list[NextExperimentResult]:
    """Those that the user must make. On an FMU, the next run makes them itself."""
    on_bench = {agent.name for agent in result.agents if agent.origin is None}
    return [step for step in result.next_experiments if step.agent in on_bench]


def run_steps(result: RunRecord, folder: str) -> list[Step]:
    """`folder` holds the result, and is written as on a command line."""
    if result.verdict == "uncertified":
        return _uncertified(result)
    if result.verdict == "not-settled":
        return _not_settled(result)
    if result.verdict == "missed":
        steps = [Step("Do not deploy this. The reason at the top of the page says what failed.")]
        if result.error is not None and result.error > result.epsilon:
            return [*steps, _more_gain(result)]
        return [*steps, Step("Change what that reason names, and run the scenario again.")]
    return _holding(result, folder)


def _more_gain(result: RunRecord) -> Step:
    if result.method != "certified":
        return Step(
            'Let method = "certified" choose the gain. It finds the least that it can prove.'
        )
    return Step("Allow a larger epsilon, or look at the agents on the worst edges.")


def _holding(result: RunRecord, folder: str) -> list[Step]:
    steps = []
    if result.convergence != "observed":
        steps.append(
            Step(
                "Make sure that the agents are passive, or try the gain with care. Nothing was "
                "co-simulated, so it is not known that the loop settles."
            )
        )
    if result.bound is None or result.bound > result.epsilon:
        steps.append(
            Step('The goal was seen to hold, and is not proven. Try method = "certified".')
        )
    peak = result.transient and result.transient.peak_input
    if peak and result.limits.peak_input is None and not _is_clipped(result):
        steps.append(
            Step(
                "Check that the actuators can follow. The controller asks for inputs of up to "
                f"{with_unit(upper(peak), shared_input_unit(result))}"
                f"{' from their input_offset' * has_offsets(result)}. If they cannot, give the "
                "agents an input_range, or set peak_input under [goal] together with [deployment]."
            )
        )
    if bench_experiments(result):
        steps.append(Step("For a smaller gain, measure the steady states below and run again."))
    if result.deployment is None and result.convergence == "observed":
        steps.append(
            Step(
                "Add [deployment] to the scenario, with your controller's period and delay. This "
                "verdict is for a controller that acts continuously and at once."
            )
        )
    if len(result.cases) <= 1 and result.spread is None and result.convergence == "observed":
        steps.append(
            Step(
                "The gain is for exactly these agents. If loads or parameters vary, add [[cases]] "
                "or [robustness]."
            )
        )
    if result.controller.kind != "custom":
        export = "export", folder, "--out", "controller.c"
        periods = result.sample_period, result.delayed_sample_period
        if result.deployment is not None:
            steps.append(Step("Export this very control law as C.", command(*export)))
        elif None not in periods:
            period = lower(min(filter(None, periods)) / 2, 2).replace(",", "")
            text = "To export the law as it is, use half the longest stable period or less."
            steps.append(Step(text, command(*export, "--period", period)))
    return steps


def _is_clipped(result: RunRecord) -> bool:
    """Whether every input has both ends of a range."""
    ranges = (agent.input_range for agent in result.agents)
    each = (own if isinstance(own, list) else [own] for own in ranges)
    return all(None not in ends for own in each for ends in own)


def _not_settled(result: RunRecord) -> list[Step]:
    steps = [Step("Do not deploy this. The reason at the top of the page says what the loop did.")]
    span, stable = gain_range(result), result.stable_gains
    if span and stable and stable.band:
        steps += [
            Step(
                "Do not raise the gain. By the fitted models, the loop is known to be stable only "
                "below about "
                f"{with_unit(number(low, 3), gain_unit(result))}. A larger epsilon needs less gain."
            )
            for low, high in stable.unstable + stable.undecided
            if stable.band[0] < low <= span[1] and high >= stable.band[1]
        ]
    short = any(agent.passivity and agent.passivity.violations for agent in result.agents)
    if result.deployment is not None:
        steps.append(Step("Try a shorter period or delay under [deployment]."))
    elif result.moving:
        steps.append(Step("Add [deployment], whose edge filter damps agents that travel."))
    if short and not (result.moving or result.washout) and len(result.ports) <= 1:
        steps.append(Step("Set passivate = true for the agents that are not passive."))
    return steps


def _uncertified(result: RunRecord) -> list[Step]:
    bench, steps = bench_experiments(result), []
    if bench:
        steps.append(Step("Measure the steady states below, and run the scenario again."))
    if len(bench) < len(result.next_experiments):
        steps.append(
            Step(
                "The search wanted more experiments on FMUs, which it makes itself. Allow them "
                "with a larger max_experiments under [synthesis], and run the scenario again. The "
                "experiments so far are stored, and are not repeated."
            )
        )
    other = "Otherwise, follow" if steps else "Follow"
    return [*steps, Step(f"{other} the reason at the top of the page, which names the obstacle.")]


def probe_steps(result: ProbeRecord) -> list[Step]:
    agent = result.agent
    if not agent.samples or result.ignores_input:
        return [Step("Check the choice of --input and --output, and read the warnings.")]
    if not result.monotone:
        return [
            Step(
                "No gain can be proven for this agent as it is. If its output falls as its input "
                "rises, give --sign -1. If it is monotone over a part, give that as --input-range."
            )
        ]
    steps = [Step("Name this FMU in a scenario, or give samples.csv as an agent's samples.")]
    if agent.passivity and agent.passivity.violations:
        mend = "Set passivate = true for it" if len(result.ports) <= 1 else "Add [deployment]"
        steps.append(Step(f"It is not passive, so large gains may make a loop oscillate. {mend}."))
    return steps
