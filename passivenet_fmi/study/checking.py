"""The part of a run's checks that takes place beside the agents."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from passivenet_fmi.cosim.checking import Checked, check
from passivenet_fmi.cosim.limits import Confirmed, Proposal, confirm_margins, confirm_periods
from passivenet_fmi.cosim.loop import ClosedLoop
from passivenet_fmi.cosim.sampled import Timing
from passivenet_fmi.cosim.scripted import ScriptedPlant
from passivenet_fmi.cosim.trials import Expected, Seen, Trials
from passivenet_fmi.model.goal import Goal
from passivenet_fmi.model.script import Script
from passivenet_fmi.plant.interface import Plant

Start = Callable[[Plant], ClosedLoop]


def check_plain(
    plant: Plant,
    emit: Callable[[Checked], None],
    *,
    start: Start,
    goal: Goal,
    expected: Expected,
    suspect: float | None = None,
    proposals: Sequence[Proposal] = (),
) -> list[Confirmed]:
    """Check the continuous loop, and then the sample periods that are proposed for it.

    Swings of the `suspect` frequency are followed closely. The check is emitted before any sampled
    loop is run, so that it is not lost if an FMU crashes under one.
    """
    checked = check(loop := start(plant), goal)
    if checked.settling.failure is not None:
        emit(checked)
        return []
    trials = Trials(loop, checked.settling, partial(start, plant), goal.epsilon, expected)
    if suspect is not None and not (seen := trials.resolved(suspect)).decays:
        what = f"at about {suspect:.3g} rad/s ({suspect / 2 / math.pi:.3g} Hz)"
        emit(_refuted(checked, seen, f"under steps that follow its swings {what}"))
        return []
    emit(checked)
    return confirm_periods(trials, proposals)


def check_deployed(
    plant: Plant,
    _: object,
    *,
    start: Start,
    goal: Goal,
    timing: Timing,
    reading_step: float,
    expected: Expected,
    margins: tuple[float, float],
    required: float,
) -> tuple[Checked, tuple[float, float] | None]:
    """Check the sampled loop, and the `margins` in gain and delay that are proposed for it."""
    checked = check(loop := start(plant), goal, timing._replace(longest=reading_step))
    if checked.settling.failure is not None:
        return checked, None
    trials = Trials(loop, checked.settling, partial(start, plant), goal.epsilon, expected, timing)
    if not (seen := trials.from_rest(timing)).decays:
        return _refuted(checked, seen, "with the controllers sampled"), None
    return checked, confirm_margins(trials, timing, *margins, required=required)


def check_script(
    plant: Plant, _: object, *, start: Start, goal: Goal, timing: Timing | None, script: Script
) -> Checked:
    return check(start(ScriptedPlant(plant, script)), goal, timing, script)


def _refuted(checked: Checked, seen: Seen, how: str) -> Checked:
    first, last = seen.swings
    failure = (
        f"it rests only until it is disturbed. After a small kick, {how}, it swings by "
        f"{first:.3g} at first and by {last:.3g} after {seen.seconds:.3g} s"
    )
    if math.isinf(last):
        failure = f"it rests only until it is disturbed. After a small kick, {how}, an FMU fails"
    if seen.decays is None:
        failure = f"an agent's stop_time left no time to see that it stays at rest {how}"
    return replace(
        checked,
        settling=replace(checked.settling, failure=failure, unstable=seen.decays is False),
        transient=checked.transient._replace(time_to_goal=None),
    )
