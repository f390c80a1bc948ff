"""Trace one agent's steady-state curve, with no network to say where it matters."""

from itertools import pairwise

import numpy as np

from passivenet_fmi.cosim.response import Response
from passivenet_fmi.model.samples import Sample
from passivenet_fmi.probing.experiment import NEXT_TO_NONE
from passivenet_fmi.synthesis.lab import Experiment
from passivenet_fmi.synthesis.sample_set import SampleSet

# From rest outwards, as shares of the way to each end of the range.
_FIRST_PASS = (0.0, 0.25, -0.25, 0.5, -0.5, 0.75, -0.75, 1.0, -1.0)
EXPERIMENTS = 15


def input_span(response: Response, nominal: float, low: float, high: float) -> tuple[float, ...]:
    """The lowest input to try, the one at rest, and the highest.

    Without a range, they go to the `nominal` value, or far enough to move the output clearly.
    """
    rest = float(np.clip(0.0, low, high))
    clearly = max(0.01 * abs(response.resting_output), 300 * response.noise)
    reach = max(nominal, min(clearly * response.slope, 1000 * response.input_step))
    reach = nominal if response.ignores_input else reach
    return rest - reach if low == -np.inf else low, rest, rest + reach if high == np.inf else high


def trace_curve(samples: SampleSet, response: Response, nominal: float) -> float:
    """Sample the only agent of `samples` across its range, then where the gaps are widest.

    Returns the span of outputs aimed at.
    """
    low, rest, high = input_span(response, nominal, float(samples.low[0]), float(samples.high[0]))
    slope = float(samples.hints.slope[0])
    span = (high - low) / slope

    def measure(experiment: Experiment) -> None:
        samples.measure(samples.willing, *np.array(experiment)[:, None])

    inputs = [rest + share * (high - rest if share > 0 else rest - low) for share in _FIRST_PASS]
    # A stable agent needs next to no feedback, and then gets the very input aimed at.
    feedback = slope * (NEXT_TO_NONE if response.stable else 1)
    for u in dict.fromkeys(inputs):
        output = response.resting_output + (0 if response.runs_away else (u - rest) / slope)
        measure(Experiment(u, output, feedback, 1e-7 * span))
    for _ in range(0 if samples.leaders[0] else EXPERIMENTS - int(samples.spent[0])):
        if len(found := sorted(samples.own.samples()[0])) > 1:
            measure(_into_widest_gap(found, slope, span, stable=response.stable))
    return span


def _into_widest_gap(
    samples: list[Sample], slope: float, span: float, *, stable: bool
) -> Experiment:
    inputs, outputs = np.array(samples).T[:2]
    width, height = max(np.ptp(inputs), 1e-3 * slope * span), max(np.ptp(outputs), 1e-3 * span)
    # Unequal weights keep a falling curve in order too.
    along = sorted(samples, key=lambda sample: 2 * sample.input / width + sample.output / height)
    a, b = max(
        pairwise(along),
        key=lambda pair: np.hypot(
            (pair[1].input - pair[0].input) / width, (pair[1].output - pair[0].output) / height
        ),
    )
    feedback = max(width / height, slope)
    if stable:
        # Feedback is needed only as far as the gap is steeper than the curve as a whole.
        across, up = abs(b.input - a.input) / width, abs(b.output - a.output) / height
        steepness = (up - across) / up if up > across else 0.0
        feedback = max(steepness * width / height, NEXT_TO_NONE * min(width / height, slope))
    return Experiment((a.input + b.input) / 2, (a.output + b.output) / 2, feedback, 1e-7 * span)
