"""A design that carries its own verdict, for callers who get no `Result`."""

import logging
from dataclasses import replace

from passivenet_fmi.cosim.settling import Settling
from passivenet_fmi.study.verdict import Judgement
from passivenet_fmi.synthesis.design import Design

log = logging.getLogger(__name__)

_UNCHECKED = "The design was not co-simulated, so it is not known whether the loop settles."


def judged(
    design: Design, settling: Settling | None, judgement: Judgement, *, unchecked: bool
) -> Design:
    """A design is `unchecked` where it could have been co-simulated, and the caller said not to."""
    warnings, doubt = list(judgement.warnings), judgement.reason
    if unchecked and design.gains is not None:
        warnings = [_UNCHECKED]
    if judgement.verdict == "met" and (judgement.bound is None or judgement.bound > design.epsilon):
        doubt = (
            f"The goal is not proven. One co-simulation from the agents' initial states settled "
            f"within it, with an error of {judgement.error:.4g}."
        )
    if doubt is not None:
        log.warning("%s", doubt)
        warnings.insert(0, doubt)
    if design.inputs is None and settling is not None and settling.failure is None:
        design = replace(design, inputs=settling.inputs, outputs=settling.outputs)
    return replace(
        design,
        bound=judgement.bound,
        reason=judgement.reason or design.reason,
        warnings=tuple(dict.fromkeys([*warnings, *design.warnings])),
    )
