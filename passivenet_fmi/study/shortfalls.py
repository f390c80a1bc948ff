"""Name each limit that a loop breaks, the best that was reached, and what would help."""

from passivenet_fmi.model.goal import Goal
from passivenet_fmi.study.stability import Stability
from passivenet_fmi.synthesis.edge_filter.search import broken_limits

_QUICKER = "a shorter period or delay, a larger epsilon"


def shortfalls(found: Stability, goal: Goal, *, reached: bool) -> list[str]:
    """For a loop that settles. Where the goal is not `reached`, only peak_input is judged."""
    assert found.checked is not None
    transient, deployment, reasons = found.checked.transient, found.design.deployment, []
    if deployment is not None and found.margins and found.margins[0] < deployment.gain_margin:
        reasons.append(
            f"gain_margin is {deployment.gain_margin:g}, and {_best(found)} is "
            f"{found.margins[0]:.3g}. {_help(found, f'{_QUICKER}, or a lower gain_margin')}"
        )
    for key in broken_limits(goal, transient):
        figure, unit = getattr(transient, key), " s" if key == "time_to_goal" else ""
        if figure is not None and (reached or key == "peak_input"):
            reasons.append(
                f"{key} is {goal.limits[key]:g}{unit}, and {_best(found)} is {figure:.4g}{unit}. "
                f"{_advice(found, goal, key)}"
            )
        elif reached:
            reasons.append(f"{key} cannot be kept, since noise takes the error past 1.05 epsilon.")
    return [f"The limit {reason}" for reason in reasons]


def unstable_advice(found: Stability, goal: Goal) -> str:
    tried = f"{found.filters_tried} filters were tried. " if found.filters_tried > 1 else ""
    more = "" if goal.moving else ", or passivate = true for agents that are not passive"
    lower = "a lower gain, " if found.design.method == "fixed" else ""
    return tried + _help(found, lower + _QUICKER + more)


def _best(found: Stability) -> str:
    tried = found.filters_tried
    return f"the best of {tried} filters" if tried > 1 else "the loop's figure"


def _help(found: Stability, what: str) -> str:
    if found.design.deployment is not None and found.design.deployment.fixes_filter:
        what = f"leaving out lead and lag, so that the filter is designed; {what}"
    return f"What would help: {what}."


def _advice(found: Stability, goal: Goal, key: str) -> str:
    assert found.checked is not None
    resting = found.checked.resting_input
    if key == "peak_input" and resting >= goal.limits[key]:
        return (
            f"Holding the formation takes an input of {resting:.4g}, which no filter changes. What "
            "would help: a limit above that, a much larger epsilon, or agents that differ less."
        )
    if found.design.deployment is None:
        more = ", or a smaller epsilon, which raises the gain" if key != "peak_input" else ""
        return _help(found, f"[deployment], with which a filter is designed for the limits{more}")
    others = " or ".join(other for other in goal.limits if other != key)
    looser = f"a looser {others}, " if others else ""
    if key == "peak_input":
        return _help(found, f"{looser}a start nearer to the formation, or a higher limit")
    if key == "peak_error":
        return _help(found, f"{looser}a larger gain from a smaller epsilon, or a higher limit") + (
            " A sudden load moves the outputs before any gain can act, so a shorter period or "
            "delay may not be enough alone, though it makes room for that gain."
        )
    if found.margins and found.margins[0] > 2 * found.design.deployment.gain_margin:
        looser += "a larger gain from a smaller epsilon or the method fixed, "
    return _help(found, f"{looser}a shorter period or delay, or a lower gain_margin")
