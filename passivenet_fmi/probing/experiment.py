"""Closed-loop experiments that bring single agents to rest, many side by side."""

import math
from collections.abc import Generator, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from fmu_tools.errors import FmuError
from passivenet_fmi.cosim.response import Response
from passivenet_fmi.cosim.rest import Motion
from passivenet_fmi.model.samples import NoSteadyState, Sample
from passivenet_fmi.plant.interface import Plant
from passivenet_fmi.probing.procedures import side_by_side
from passivenet_fmi.probing.steady_state import Ending, Setting, settle_each
from passivenet_fmi.synthesis.lab import Experiment

_MOST_FAULTS, _MOST_SHORTENINGS = 4, 3
# Each retry changes a feedback, an aim or a step by a power of this factor.
_FACTOR = 4.0
# A feedback of this share of a stable agent's slope is as good as none.
NEXT_TO_NONE = 1e-3


class Finished(NamedTuple):
    """`setback` is the fault that made the experiment back off. `time` is the agent's clock."""

    outcome: Sample | NoSteadyState
    setback: str | None
    time: float = 0.0


def run_experiments(
    plant: Plant, responses: Sequence[Response], experiments: Sequence[Experiment | None]
) -> Iterator[dict[int, Finished | FmuError]]:
    """Start the agents afresh, settle each under its experiment, and leave it there.

    Agents whose experiment is None are left alone. A sample's input is the one that is held.
    """
    low, high = plant.limits.input_low.tolist(), plant.limits.input_high.tolist()
    procedures = {
        agent: _conduct(Setting(*experiment, low[agent], high[agent], response.safe_step), response)
        for agent, (experiment, response) in enumerate(zip(experiments, responses, strict=True))
        if experiment is not None
    }
    return side_by_side(procedures, partial(settle_each, plant, responses))


def gentler(experiment: Experiment, response: Response) -> Experiment:
    """The same experiment, a quarter as far from where the agent rests."""
    rest = response.resting_output
    return experiment._replace(
        input=experiment.input / _FACTOR, output=rest + (experiment.output - rest) / _FACTOR
    )


def _conduct(
    setting: Setting, response: Response
) -> Generator[Setting, Ending, Finished | FmuError]:
    """Try one setting after another until the agent rests."""
    fallbacks = _settings(setting, response)
    setting = next(fallbacks)
    faults, shortenings, evidence, setback = 0, 0, "", None
    while (ending := (yield setting)).sample is None:
        if ending.fault is not None:
            faults, setback = faults + 1, setback or ending.fault.cause
            if faults >= _MOST_FAULTS:
                return ending.fault
            setting = _backed_off(setting, ending, response, faults)
            continue
        evidence = evidence or ending.evidence
        if ending.shorter_step and shortenings < _MOST_SHORTENINGS and not response.rigid:
            shortenings += 1
            setting = setting._replace(max_step=ending.shorter_step)
            continue
        # No other feedback stops a drift once the input is at its limit.
        if ending.motion is Motion.DRIFTS and ending.input in (setting.low, setting.high):
            fallbacks.close()
        try:
            setting = fallbacks.send(setting)
        except StopIteration:
            return Finished(NoSteadyState(evidence), setback)
    return Finished(ending.sample, setback, ending.time)


def _settings(setting: Setting, response: Response) -> Generator[Setting, Setting, None]:
    """The first setting, and then one to follow each that is sent back for not ending at rest."""
    firm = _FACTOR * response.slope
    if response.stable and not response.rising:
        # Negative feedback on a falling curve is positive feedback.
        yield _held(setting, response)
    elif response.stable:
        if response.overshoots and setting.feedback < response.slope / _FACTOR:
            # Its own ringing need not be followed, since little of it comes back to the input.
            loop_gain = max(setting.feedback / response.slope, NEXT_TO_NONE)
            setting = yield setting._replace(roughness=1 / loop_gain)
        setting = yield setting._replace(roughness=1.0)
        # To steps that outlast its transients, any stable agent is a plain curve.
        setting = yield setting._replace(shortest_step=2 * response.settling_time)
        setting = yield setting._replace(shortest_step=0.0, feedback=setting.feedback / _FACTOR / 2)
        yield _held(setting, response)
    else:
        if response.runs_away:
            first = max(setting.feedback, firm)
            feedbacks = [first, first * _FACTOR, first * _FACTOR**2, firm]
        else:
            # Strong feedback makes a lossless agent creep, in steps that cannot grow.
            lossless = math.isfinite(response.longest_step)
            first = min(setting.feedback, firm) if lossless else setting.feedback
            feedbacks = [first * _FACTOR**power for power in (0, -2, 2, -4)]
        for feedback in feedbacks:
            setting = yield setting._replace(feedback=feedback)


def _held(setting: Setting, response: Response) -> Setting:
    """Hold the input at which the aimed line would cross a straight curve."""
    slope, rest = response.slope, response.resting_output
    aimed = setting.input + setting.feedback * (setting.output - rest)
    held = min(max(aimed * slope / (slope + setting.feedback), setting.low), setting.high)
    roughness = 1 / NEXT_TO_NONE if response.overshoots else 1.0
    return setting._replace(low=held, high=held, roughness=roughness)


def _backed_off(setting: Setting, ending: Ending, response: Response, faults: int) -> Setting:
    """Stay well short of the input and the output at which the agent failed."""
    rest = min(max(0.0, setting.low), setting.high)
    limit = rest + (ending.input - rest) / (2 if faults == 1 else _FACTOR)
    if setting.low == setting.high:
        setting = setting._replace(low=ending.input / _FACTOR, high=ending.input / _FACTOR)
    elif not response.runs_away and ending.input != rest:
        setting = (
            setting._replace(high=limit) if ending.input > rest else setting._replace(low=limit)
        )
    if faults > 1 or not response.stable:
        aim = gentler(Experiment(*setting[:4]), response)
        setting = setting._replace(input=aim.input, output=aim.output)
    if faults > 1 and not response.rigid and math.isfinite(ending.step):
        step = min(setting.max_step, max(ending.step, response.time_scale / _FACTOR**3))
        setting = setting._replace(max_step=step / _FACTOR)
    return setting
