"""Gains for a stated share of the fleets that a spread allows.

Where a larger gain is never worse, the largest that N drawn fleets need covers the share c of all
with the confidence 1 − cᴺ (Wilks). Other gains must pass fleets that had no say in them, and each
further attempt takes half of the risk that is left.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.model.changes import CONFIDENCE, Robustness
from passivenet_fmi.report.record import SpreadResult
from passivenet_fmi.study.roster import Roster
from passivenet_fmi.synthesis.cases import Served

# Drawn fleets are measured together, up to this many agents at a time.
_POOL = 4096
_MOST_ATTEMPTS = 8

Serve = Callable[[Roster, Floats], Served]


class Coverage(NamedTuple):
    """`doubt` says why the statement does not hold, where it does not."""

    gains: Floats
    statement: SpreadResult
    doubt: str | None


def cover(
    robustness: Robustness, roster: Roster, gains: Floats, serve: Serve, *, at_once: bool
) -> Coverage:
    """`at_once` says that one batch will do: `serve` keeps the gains, or never makes them worse."""
    problem = roster.problem(0)
    agents, epsilon = problem.wiring.agent_count, problem.epsilon
    for attempt in range(_MOST_ATTEMPTS + 1):
        number = robustness.draws((1 - CONFIDENCE) / 2**attempt)
        random = np.random.default_rng([robustness.seed, attempt])
        draws, before, rows = (
            random.uniform(-1, 1, (number, agents, len(robustness.spread))),
            gains,
            [],
        )
        for batch in np.array_split(draws, min(-(-number * agents // _POOL), number)):
            gains, proofs, _ = serve(roster.drawn(robustness.spreads, batch), gains)
            rows += [(proof.holds, proof.error) for proof in proofs.values()]
        # The first batch is allowed no risk, unless it is the only one.
        is_shown = at_once or bool(attempt and (gains == before).all())
        if is_shown or attempt == _MOST_ATTEMPTS:
            break
        gains = serve(roster, gains).gains

    held, errors = np.array(rows).reshape(number, -1, 2).transpose(2, 0, 1)
    failed, beyond = int((held.min(axis=1) == 0).sum()), int((errors.max(axis=1) > epsilon).sum())
    statement = SpreadResult(
        draws=number,
        coverage=robustness.coverage,
        confidence=CONFIDENCE,
        holds=is_shown and not failed,
        parameters=dict(robustness.spread),
        seed=robustness.seed,
        largest_error=float(errors.max()) if np.isfinite(errors).all() else None,
    )
    why = (
        f"of {number} drawn fleets, {beyond} are predicted to miss the goal, and "
        f"{max(failed - beyond, 0)} more are not proven to meet it. Raise the gains, or let "
        'method = "certified" choose them'
        if failed
        else f"{_MOST_ATTEMPTS} batches of fresh fleets each needed more gain. Try another seed"
    )
    doubt = f"The coverage of {robustness.coverage:g} is not shown: {why}."
    return Coverage(gains, statement, None if statement.holds else doubt)
