"""What may truthfully be said of a design, given what the co-simulation showed."""

from dataclasses import dataclass
from typing import Literal

from passivenet_fmi.model.goal import Goal
from passivenet_fmi.model.wiring import Wiring
from passivenet_fmi.report.record import Verdict
from passivenet_fmi.study.shortfalls import shortfalls, unstable_advice
from passivenet_fmi.study.stability import Stability
from passivenet_fmi.synthesis.design import Design


@dataclass(frozen=True, kw_only=True)
class Judgement:
    verdict: Verdict
    bound: float | None
    convergence: Literal["observed", "assumed"] | None = None
    error: float | None = None
    reason: str | None = None
    warnings: tuple[str, ...] = ()


def judge(found: Stability, goal: Goal, wiring: Wiring, *, passivated: bool) -> Judgement:
    design = found.design
    if found.checked is None:
        return _from_samples(design)
    if (settling := found.checked.settling).failure is not None:
        reason = f"The loop does not settle: {settling.failure}."
        if settling.unstable and design.deployment is not None:
            reason += f" {unstable_advice(found, goal)}"
        elif settling.unstable and (goal.moving or wiring.ports > 1):
            which = "that travel" if goal.moving else "that are not passive"
            reason += f" Add [deployment], whose edge filter damps agents {which}."
        elif settling.unstable and not passivated:
            reason += (
                " Passive agents under a proportional controller settle at any gain; for agents"
                " that are not passive, set passivate = true."
            )
        return Judgement(
            verdict="not-settled", bound=design.bound, reason=reason, warnings=(reason,)
        )

    error = wiring.error(settling.outputs, goal.norm)
    bound, warnings = design.bound, [settling.warning] if settling.warning else []
    if bound is not None and error > bound + settling.uncertainty:
        warnings.append(
            f"The co-simulation settled with an error of {error:.6g}, above the bound of "
            f"{bound:.6g}, so the bound is withdrawn. An agent's steady states are not "
            "monotone, or its samples are less certain than they seemed."
        )
        bound = None
    met = error <= design.epsilon
    proven = bound is not None and bound <= design.epsilon
    if abs(error - design.epsilon) <= settling.uncertainty and not (met and proven):
        warnings.append(
            f"The settled error, {error:.6g}, is known only to within {settling.uncertainty:.2g}, "
            "so the verdict could as well be the other one. Allow more margin."
        )
    missed = f"The loop settles with an error of {error:.6g}, above {design.epsilon:g}."
    if design.reason is not None and met:
        warnings.append(design.reason)
    reasons = [] if met else list(filter(None, [missed, design.reason]))
    reasons += shortfalls(found, goal, reached=met)
    return Judgement(
        verdict="missed" if reasons else "met",
        bound=bound,
        convergence="observed",
        error=error,
        reason=" ".join(reasons) or None,
        warnings=tuple(warnings),
    )


def unfinished(design: Design, why: str) -> Judgement:
    """For a design whose co-simulation was broken off."""
    reason = f"It is not known whether the loop settles. {why}"
    return Judgement(verdict="not-settled", bound=design.bound, reason=reason, warnings=(reason,))


def _from_samples(design: Design) -> Judgement:
    if design.gains is None or design.bound is None or design.bound > design.epsilon:
        reason = design.reason or "The samples do not prove that these gains meet the goal."
        return Judgement(
            verdict="uncertified", bound=design.bound, reason=reason, warnings=(reason,)
        )
    warning = (
        "Nothing was co-simulated, since an agent has only samples. The bound holds at steady "
        "state; the loop settles there only if the agents are passive."
    )
    return Judgement(
        verdict="steady-state-certified",
        bound=design.bound,
        convergence="assumed",
        warnings=(warning,),
    )
