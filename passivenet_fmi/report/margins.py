"""How close a design is to failing: each figure beside its limit, and where it comes from."""

from collections.abc import Iterator
from typing import NamedTuple

from passivenet_fmi.model.goal import REACHED
from passivenet_fmi.report.extremes import approaches
from passivenet_fmi.report.ports import gain_unit, shared_input_unit
from passivenet_fmi.report.record import RunRecord
from passivenet_fmi.report.wording import (
    bound_text,
    epsilon_text,
    error_text,
    gain_range,
    lower,
    number,
    upper,
    with_unit,
)

PROVEN, RUN, FITTED, PREDICTED = "proven", "co-simulated", "fitted models", "predicted"


class Margin(NamedTuple):
    name: str
    meaning: str
    value: str
    source: str
    limit: str | None = None
    broken: bool = False


def margins(result: RunRecord) -> list[Margin]:
    parts = _errors, _transient, _deployed, _stability, _input_range, _passivity
    return [row for part in parts for row in part(result)]


def _errors(result: RunRecord) -> Iterator[Margin]:
    limit, epsilon = epsilon_text(result), result.epsilon
    if result.bound is not None:
        meaning, broken = "No steady state has a larger error", result.bound > epsilon
        yield Margin("Proven bound", meaning, bound_text(result), PROVEN, limit, broken)
    if result.error is not None:
        meaning, broken = "The error once the loop has come to rest", result.error > epsilon
        yield Margin("Settled error", meaning, error_text(result), RUN, limit, broken)


def _transient(result: RunRecord) -> Iterator[Margin]:
    if result.transient is None or result.verdict == "not-settled":
        return
    figures = {
        "time_to_goal": (f"From then on the error is within {REACHED} times the tolerance", "s"),
        "peak_error": ("The largest error once the goal has first been reached", result.unit),
        "peak_input": (
            "The most that the edges ask of any agent, from its input_offset and before clipping"
            + ", over all ports" * (len(result.ports) > 1),
            shared_input_unit(result),
        ),
    }
    for key, (meaning, unit) in figures.items():
        seen, limit = getattr(result.transient, key), getattr(result.limits, key)
        broken = limit is not None and (seen is None or seen > limit)
        # A figure just beyond its limit must not be shown as equal to it.
        missing = "unknown" if key == "peak_input" else "not reached"
        text = missing if seen is None else with_unit(upper(seen), unit)
        allowed = None if limit is None else with_unit(f"{limit:.12g}", unit)
        yield Margin(key.replace("_", " ").capitalize(), meaning, text, RUN, allowed, broken)


def _deployed(result: RunRecord) -> Iterator[Margin]:
    if (loop := result.deployment) is None or result.transient is None:
        return
    gain, delay, required = loop.gain_margin, loop.delay_margin, loop.required_gain_margin
    yield Margin(
        "Gain margin",
        "The loop stayed stable with all gains this many times larger",
        "none was seen" if gain is None else lower(gain),
        RUN,
        f"at least {required:.12g}",
        gain is None or gain < required,
    )
    text = "none was seen" if delay is None else f"{lower(delay)} s"
    yield Margin("Delay margin", "It stayed stable with this much more delay", text, RUN)


def _stability(result: RunRecord) -> Iterator[Margin]:
    if (stable := result.stable_gains) is None or (span := gain_range(result)) is None:
        return
    loop = "sampled, delayed" if result.deployment else "continuous"
    meaning = f"Gains at which the {loop} loop is unstable for small signals"
    if stable.band is None:
        meaning += ". Passive agents have none"
        yield Margin("Unstable gains", meaning, "none expected", FITTED)
        return
    (first, last), unit = stable.band, gain_unit(result)

    def text(ranges: list[tuple[float, float]]) -> str:
        return ", ".join(
            f"{with_unit(number(low, 3), unit)} and above"
            if low > first and high >= last
            else with_unit(f"{number(low, 3)} to {number(high, 3)}", unit)
            for low, high in ranges
        )

    meaning += f". Gains from {number(first, 2)} to {number(last, 2)} were examined"
    if stable.unstable:
        value = text(stable.unstable)
    elif stable.undecided:
        value = f"perhaps {text(stable.undecided)}"
    else:
        value = "none found"
    within = any(low <= span[1] <= high for low, high in stable.unstable)
    yield Margin("Unstable gains", meaning, value, FITTED, broken=within)


def _input_range(result: RunRecord) -> Iterator[Margin]:
    is_run = any(agent.input_span for agent in result.agents)
    is_seen = any(agent.input is not None for agent in result.agents)
    when = "at any time in the plotted run" if is_run else "at rest in the plain network"
    for near in approaches(result):
        end = "maximum" if near.is_upper else "minimum"
        yield Margin(
            f"Input nearest its {end}",
            f"{near.port.input} of {near.agent} has the least of its range left, {when}"
            + ". It is asked for this, and clipped" * (near.room < 0),
            with_unit(number(near.value), near.port.input_unit),
            RUN if is_seen else PREDICTED,
            with_unit(f"{near.end:.12g}", near.port.input_unit),
        )


def _passivity(result: RunRecord) -> Iterator[Margin]:
    tested = [a.passivity for a in result.agents if a.passivity and a.passivity.tests]
    if not tested:
        return
    short = sum(found.violations > 0 for found in tested)
    is_mended = result.washout is not None or any(agent.feedback for agent in result.agents)
    yield Margin(
        "Agents that are not passive",
        "They may make the loop oscillate"
        + ", so it has a compensator" * bool(short and is_mended),
        f"{short:,} of {len(tested):,} tested",
        FITTED,
        broken=bool(short) and result.verdict == "not-settled",
    )


def stability_notes(result: RunRecord) -> list[str]:
    """What the plot of the error against the gain does and does not say."""
    stable, span = result.stable_gains, gain_range(result)
    notes = []
    if result.sweep:
        case = " of the case that decides the gain" * (len(result.cases) > 1)
        notes.append(
            f"The lines come from the samples{case}. They say where the loop would rest, and not "
            "whether it gets there. The bound is proven at the marked gains, and is tight only "
            "near the operating points that were measured."
        )
    if stable is None or span is None:
        return [*notes, "It is not known which gains are stable."]
    if stable.band is None:
        notes.append(
            "No test found a violation of passivity, so no gain should make the continuous loop "
            "unstable. A sampled or delayed loop has a limit."
        )
    else:
        notes.append(
            "Stability is worked out from the models that were fitted at this operating point"
            + ", for the plain network" * (len(result.cases) > 1)
            + ", and not from runs."
            + " They show none of these gains to be unstable."
            * (not stable.unstable + stable.undecided)
        )
    if stable.undecided:
        notes.append(
            "A network this large gets a test that can show stability, but not its absence."
        )
    unstable = any(low <= span[1] <= high for low, high in stable.unstable)
    doubtful = any(low <= span[1] <= high for low, high in stable.undecided)
    if result.verdict == "not-settled" and not (unstable or doubtful):
        notes.append("The models do not explain why this run was not seen to settle.")
    elif unstable and result.convergence == "observed":
        notes.append(
            "The models call this gain unstable, and yet the run settled. Treat it as marginal."
        )
    return notes
