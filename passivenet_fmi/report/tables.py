"""The report's tables of the transient and of the loop as deployed."""

from decimal import ROUND_FLOOR, Context, Decimal
from typing import NamedTuple

from passivenet_fmi.model.goal import REACHED
from passivenet_fmi.report.record import DeploymentResult, RunRecord
from passivenet_fmi.report.wording import Facts, number, upper, with_unit


class Row(NamedTuple):
    name: str
    meaning: str
    observed: str
    limit: str | None
    broken: bool


def transient_rows(result: RunRecord) -> list[Row]:
    if result.transient is None:
        return []
    figures = {
        "time_to_goal": (f"From then on the error is within {REACHED} times the tolerance", "s"),
        "peak_error": ("The largest error once the goal has first been reached", result.unit),
        "peak_input": (
            "The largest u asked of any agent, before offset and clipping",
            None,
        ),
    }
    rows = []
    for key, (meaning, unit) in figures.items():
        seen, limit = getattr(result.transient, key), getattr(result.limits, key)
        broken = limit is not None and (seen is None or seen > limit)
        # A figure just beyond its limit must not be shown as equal to it.
        missing = "unknown" if key == "peak_input" else "not reached"
        text = missing if seen is None else with_unit(upper(seen), unit)
        allowed = None if limit is None else with_unit(f"{limit:.12g}", unit)
        rows.append(Row(key.replace("_", " ").capitalize(), meaning, text, allowed, broken))
    return rows


def deployment_facts(deployment: DeploymentResult | None) -> Facts:
    if deployment is None:
        return []
    gain, delay = deployment.gain_margin, deployment.delay_margin
    lead, lag = deployment.filter.lead, deployment.filter.lag
    gains = "none was seen" if gain is None else f"stable with all gains times {_lower(gain)}"
    return [
        ("Period", f"{deployment.period:.12g} s"),
        ("Delay", f"{deployment.delay:.12g} s from reading the outputs to applying the inputs"),
        ("Gain margin", f"{gains}; {deployment.required_gain_margin:.12g} is required"),
        (
            "Delay margin",
            "none was seen" if delay is None else f"stable with {_lower(delay)} s more",
        ),
        ("Edge filter", f"lead {number(lead)} s, lag {number(lag)} s" if lag else "none"),
    ]


def difference_equation(deployment: DeploymentResult | None) -> str | None:
    """The filter's backward Euler step, in a form whose gain at rest survives the rounding."""
    if deployment is None or not deployment.filter.lag:
        return None
    span = deployment.filter.lag + deployment.period
    text = f"m[k] = m[k−1] + {deployment.period / span:.6g}·(f[k] − m[k−1])"
    lead = deployment.filter.lead
    return f"{text} + {lead / span:.6g}·(f[k] − f[k−1])" if lead else text


def _lower(margin: float) -> str:
    """Rounded down, so that what is shown still holds."""
    return f"{float(Context(3, ROUND_FLOOR).plus(Decimal(repr(margin)))):g}"
