"""The verdict on all operating conditions together."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from passivenet_fmi.cosim.checking import Checked
from passivenet_fmi.model.conditions import Condition
from passivenet_fmi.model.wiring import Wiring
from passivenet_fmi.report.record import SpreadResult
from passivenet_fmi.study.cases import SCRIPT, Finding
from passivenet_fmi.study.serving import Outline
from passivenet_fmi.study.stability import Stability
from passivenet_fmi.study.verdict import Judgement

# Warnings that differ only in these are said once.
_FIGURES = re.compile(r"(?<= )[-+]?[0-9][0-9.,e+-]*")
_BEST_FIRST = ("steady-state-certified", "met", "uncertified", "missed", "not-settled")
_NO_PERIOD = ("script", "lost edge")


class CaseOutcome(NamedTuple):
    condition: Condition
    judgement: Judgement
    predicted_error: float | None = None
    found: Stability | None = None
    rate: Any = None


@dataclass(frozen=True, eq=False)
class Outcome:
    """`found` and `own` are of the plain network, and `judgement` is of all.

    `shown` is the run that the files show: the script's if there is one.
    """

    found: Stability
    own: Judgement
    judgement: Judgement
    shown: Checked | None = None
    cases: Sequence[CaseOutcome] = ()
    deciding: str | None = None
    spread: SpreadResult | None = None
    assumptions: tuple[str, ...] = ()


def rate_of(found: Stability) -> Any:
    """The rate of the first agent's part, as seen or else as predicted. A list for ports."""
    settling = found.checked.settling if found.checked else None
    rates = found.design.rates if settling is None else settling.rates
    return None if rates is None or (settling and settling.failure) else rates[0].tolist()


def conclude(
    plain: Finding,
    findings: Mapping[int, Finding],
    outline: Outline,
    conditions: Sequence[Condition],
    places: Sequence[int | None],
    wiring: Wiring,
) -> Outcome:
    """`places` gives each condition its number among the proofs and the `findings`.

    That is None where no edge remains.
    """
    played, found = findings.get(SCRIPT), plain.found
    cases = [
        CaseOutcome(condition, played.judgement, None, played.found, rate_of(played.found))
        if played and condition.kind == "script"
        else _case(condition, place, {**findings, 0: plain}, outline)
        for condition, place in zip(conditions, places, strict=True)
    ]
    shown = played.found.checked if played else found.checked
    if len(cases) == 1 and not (outline.spread or outline.doubt or outline.deciding):
        return Outcome(found, plain.judgement, cases[0].judgement, shown)

    others = [finding.found for k, finding in findings.items() if k != SCRIPT]
    periodic = [c.found for c in cases if c.found and c.condition.kind not in _NO_PERIOD]
    found = replace(
        found,
        period=_least([one.period for one in periodic]),
        delayed_period=_least([one.delayed_period for one in periodic]),
        margins=_least_margins([one.margins for one in (found, *others) if one.checked]),
    )
    judgement = _overall(cases, outline)
    if found.design.gains is not None:
        judgement = replace(judgement, warnings=judgement.warnings + _remarks(cases, wiring))
    assumptions = _assumptions(cases, outline) if found.checked else ()
    return Outcome(
        found,
        plain.judgement,
        judgement,
        shown,
        cases,
        outline.deciding,
        outline.spread,
        assumptions,
    )


def _case(
    condition: Condition, place: int | None, findings: Mapping[int, Finding], outline: Outline
) -> CaseOutcome:
    design = outline.design
    if design.gains is None:
        return CaseOutcome(condition, findings[0].judgement)
    if place is None:
        return CaseOutcome(condition, Judgement(verdict="steady-state-certified", bound=0.0), 0.0)
    proof = outline.proofs.get(place)
    predicted = proof.error if proof and math.isfinite(proof.error) else None
    if (finding := findings.get(place)) and (finding.found.checked or not place):
        return CaseOutcome(
            condition, finding.judgement, predicted, finding.found, rate_of(finding.found)
        )
    bound, rate = proof and proof.design.bound, proof and rate_of(Stability(proof.design))
    if proof and proof.holds:
        judgement = Judgement(verdict="steady-state-certified", bound=bound, convergence="assumed")
    else:
        reason = (proof and proof.design.reason) or "It is not proven, and was not co-simulated."
        reason += f" The samples predict an error of {predicted:.4g}." if predicted else ""
        judgement = Judgement(verdict="uncertified", bound=bound, reason=reason)
    return CaseOutcome(condition, judgement, predicted, rate=rate)


def _overall(cases: Sequence[CaseOutcome], outline: Outline) -> Judgement:
    judgements = [case.judgement for case in cases]
    worst = max(
        cases, key=lambda c: (_BEST_FIRST.index(c.judgement.verdict), c.judgement.error or 0)
    )
    verdict, reason = worst.judgement.verdict, worst.judgement.reason
    if reason and outline.design.gains is not None and len(cases) > 1:
        failing = sum(one.reason is not None for one in judgements) - 1
        more = f" The goal fails in {failing:,} more case{'s' * (failing > 1)}." if failing else ""
        reason = f"In the case {worst.condition.name!r}: {reason}{more}"
    if outline.doubt:
        beyond = outline.spread and (outline.spread.largest_error or 0) > outline.design.epsilon
        verdict = max(verdict, "missed" if beyond else "uncertified", key=_BEST_FIRST.index)
        reason = " ".join(filter(None, [reason, outline.doubt]))
    bounds = [one.bound for one in judgements]
    errors = [one.error for one in judgements if one.error is not None]
    is_settled = verdict != "not-settled"
    return Judgement(
        verdict=verdict,
        bound=None if None in bounds else max(filter(None, bounds), default=0.0),
        convergence=judgements[0].convergence if is_settled else None,
        error=max(errors) if errors and is_settled else None,
        reason=reason,
        warnings=(*([reason] if reason and verdict != "missed" else []), *_warnings(cases)),
    )


def _warnings(cases: Sequence[CaseOutcome]) -> list[str]:
    """Each kind once, with where it arose unless that is the plain network."""
    alike: dict[str, list[tuple[Condition, str]]] = defaultdict(list)
    told: list[str] = []  # The result has those of the script's trajectory already.
    for condition, judgement, _, found, _ in cases:
        warnings = [warning for warning in judgement.warnings if warning != judgement.reason]
        if found and found.checked:
            warnings += [*found.warnings, *found.checked.trajectory.warnings]
            told += found.checked.trajectory.warnings if condition.kind == "script" else ()
        for warning in dict.fromkeys(warnings):
            alike[_FIGURES.sub("", warning)].append((condition, warning))
    for warning in told:
        alike.pop(_FIGURES.sub("", warning), None)
    return [
        text if first.kind == "plain" else f"In the case {first.name!r}{_more(rest)}: {text}"
        for (first, text), *rest in alike.values()
    ]


def _more(rest: Sequence[object]) -> str:
    return f" and {len(rest):,} more" if rest else ""


def _remarks(cases: Sequence[CaseOutcome], wiring: Wiring) -> tuple[str, ...]:
    whole = wiring.parts.max() + 1
    cut = [c.condition for c in cases if c.condition.cut and c.condition.kind != "script"]
    split = [condition.name for condition in cut if _parts(condition, wiring) > whole]
    if not split:
        return ()
    return (
        f"In the case {split[0]!r}{_more(split[1:])}, the graph falls apart. Each part is judged "
        "alone: nothing keeps the parts together, and nothing is asked of an agent that is left "
        "with no edge.",
    )


def _parts(condition: Condition, whole: Wiring) -> int:
    wiring = condition.layout(whole).wiring
    return (
        whole.agent_count
        - wiring.agent_count
        + (int(wiring.parts.max()) + 1 if wiring.edge_count else 0)
    )


def _assumptions(cases: Sequence[CaseOutcome], outline: Outline) -> tuple[str, ...]:
    lines = []
    if unrun := sum(case.judgement.convergence == "assumed" for case in cases):
        lines.append(
            f"Of the {len(cases):,} cases, {unrun:,} are proven and were not co-simulated. They "
            "are taken to settle, and to keep the limits, as those with larger errors were seen to."
        )
    if outline.spread:
        lines.append(
            "Drawn fleets were not co-simulated. They are taken to settle as the plain one does."
        )
    return tuple(lines)


def _least(values: Sequence[float | None]) -> float | None:
    return None if not values or None in values else min(filter(None, values), default=None)


def _least_margins(margins: Sequence[tuple[float, float] | None]) -> tuple[float, float] | None:
    seen = [one for one in margins if one is not None]
    if not seen or len(seen) < len(margins):
        return None
    return min(gain for gain, _ in seen), min(delay for _, delay in seen)
