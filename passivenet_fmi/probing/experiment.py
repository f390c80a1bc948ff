"""Closed-loop experiments that bring single agents to rest, many side by side."""

import math
from collections.abc import Generator, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fmu_tools.arrays import Floats
from fmu_tools.errors import FmuError
from passivenet_fmi.cosim.response import Response
from passivenet_fmi.cosim.rest import Motion
from passivenet_fmi.model.port_samples import PortSample
from passivenet_fmi.model.ports import entries, packed
from passivenet_fmi.model.samples import NoSteadyState, Sample
from passivenet_fmi.plant.interface import Plant
from passivenet_fmi.plant.views import ScaledPlant
from passivenet_fmi.probing.procedures import side_by_side
from passivenet_fmi.probing.steady_state import Ending, Setting, settle_each

_MOST_FAULTS, _MOST_SHORTENINGS = 4, 3
# Each retry changes a feedback, an aim or a step by a power of this factor.
_FACTOR = 4.0
# A feedback of this share of a stable agent's slope is as good as none.
NEXT_TO_NONE = 1e-3

# An `Experiment`, or a `PortExperiment`.
Aim = tuple[Any, Any, Any, Any]


class Finished(NamedTuple):
    """`setback` is the fault that made the experiment back off. `time` is the agent's clock."""

    outcome: Sample | PortSample | NoSteadyState
    setback: str | None
    time: float = 0.0


def run_experiments(
    plant: Plant, responses: Sequence[Response], experiments: Sequence[Aim | None]
) -> Iterator[dict[int, Finished | FmuError]]:
    """Start the agents afresh, settle each under its experiment, and leave it there.

    Agents whose experiment is None are left alone. A sample's input is the one that is held.
    """
    if plant.limits.ports == 1:
        return _run(plant, responses, experiments)
    return _run_scaled(plant, responses, experiments)


def _run_scaled(
    plant: Plant, responses: Sequence[Response], experiments: Sequence[Aim | None]
) -> Iterator[dict[int, Finished | FmuError]]:
    """One detector of rest watches all ports of an agent, so they are scaled to one resolution."""
    ones = np.ones(plant.limits.ports)
    wanted = np.array([ones if aim is None else aim[3] * ones for aim in experiments])
    # Powers of two lose no digit.
    scales = 2.0 ** np.rint(np.log2(wanted[:, :1] / wanted))
    aims = [
        aim and (aim[0] / s, aim[1] * s, aim[2] / s**2, aim[3] * s)
        for aim, s in zip(experiments, scales, strict=True)
    ]
    scaled = [one.scaled(s) for one, s in zip(responses, scales.tolist(), strict=True)]
    for outcomes in _run(ScaledPlant(plant, scales.ravel()), scaled, aims):
        yield {agent: _unscaled(found, scales[agent]) for agent, found in outcomes.items()}


def _unscaled(found: Finished | FmuError, scales: Floats) -> Finished | FmuError:
    if isinstance(found, FmuError) or not isinstance(found.outcome, PortSample):
        return found
    rows = np.array(found.outcome) * [scales, 1 / scales, scales, 1 / scales]
    return found._replace(outcome=PortSample(*map(tuple, rows.tolist())))


def _run(
    plant: Plant, responses: Sequence[Response], experiments: Sequence[Aim | None]
) -> Iterator[dict[int, Finished | FmuError]]:
    limits = plant.limits
    low, high = (list(limits.layout.by_agent(end)) for end in (limits.input_low, limits.input_high))
    procedures = {
        agent: _conduct(Setting(*experiment, low[agent], high[agent], response.safe_step), response)
        for agent, (experiment, response) in enumerate(zip(experiments, responses, strict=True))
        if experiment is not None
    }
    return side_by_side(procedures, partial(settle_each, plant, responses))


def gentler(experiment: Aim, response: Response) -> Aim:
    """The same experiment, a quarter as far from where the agent rests and as firm."""
    u, y, feedback, resolution = map(np.array, experiment)
    fields = *_nearer(u, y, response), feedback / _FACTOR, resolution
    u, y, feedback, resolution = (packed(entries(field.tolist())) for field in fields)
    return u, y, feedback, resolution


def _nearer(u: Any, y: Any, response: Response) -> tuple[Any, Any]:
    rest = response.each("resting_output")
    return u / _FACTOR, rest + (y - rest) / _FACTOR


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
        at_limit = (ending.input == setting.low) | (ending.input == setting.high)
        if ending.motion is Motion.DRIFTS and np.all(at_limit):
            fallbacks.close()
        try:
            setting = fallbacks.send(setting)
        except StopIteration:
            return Finished(NoSteadyState(evidence), setback)
    return Finished(ending.sample, setback, ending.time)


def _settings(setting: Setting, response: Response) -> Generator[Setting, Setting, None]:
    """The first setting, and then one to follow each that is sent back for not ending at rest."""
    firm = _FACTOR * (slope := response.each("slope"))
    if response.stable and not response.rising:
        # Negative feedback on a falling curve is positive feedback.
        yield _held(setting, response)
    elif response.stable:
        if response.overshoots and np.all(setting.feedback < slope / _FACTOR):
            # Its own ringing need not be followed, since little of it comes back to the input.
            loop_gain = max(float(np.max(setting.feedback / slope)), NEXT_TO_NONE)
            setting = yield setting._replace(roughness=1 / loop_gain)
        setting = yield setting._replace(roughness=1.0)
        # To steps that outlast its transients, any stable agent is a plain curve.
        setting = yield setting._replace(shortest_step=2 * response.settling_time)
        setting = yield setting._replace(shortest_step=0.0, feedback=setting.feedback / _FACTOR / 2)
        yield _held(setting, response)
    else:
        if response.runs_away:
            first = np.maximum(setting.feedback, firm)
            feedbacks = [first, first * _FACTOR, first * _FACTOR**2, firm]
        else:
            # Strong feedback makes a lossless agent creep, in steps that cannot grow.
            lossless = math.isfinite(response.longest_step)
            first = np.minimum(setting.feedback, firm) if lossless else setting.feedback
            feedbacks = [first * _FACTOR**power for power in (0, -2, 2, -4)]
        for feedback in feedbacks:
            setting = yield setting._replace(feedback=feedback)


def _held(setting: Setting, response: Response) -> Setting:
    """Hold the input at which the aimed line would cross a straight curve.

    With several ports the aim is a predicted steady state, whose input is the better guess.
    """
    held, slope = setting.input, response.slope
    if not response.ports:
        aimed = held + setting.feedback * (setting.output - response.resting_output)
        held = aimed * slope / (slope + setting.feedback)
    held = np.clip(held, setting.low, setting.high)
    roughness = 1 / NEXT_TO_NONE if response.overshoots else 1.0
    return setting._replace(low=held, high=held, roughness=roughness)


def _backed_off(setting: Setting, ending: Ending, response: Response, faults: int) -> Setting:
    """Stay well short of the input and the output at which the agent failed."""
    rest = np.clip(0.0, setting.low, setting.high)
    limit = rest + (ending.input - rest) / (2 if faults == 1 else _FACTOR)
    if np.all(setting.low == setting.high):
        setting = setting._replace(low=ending.input / _FACTOR, high=ending.input / _FACTOR)
    elif not response.runs_away:
        setting = setting._replace(
            low=np.where(ending.input < rest, limit, setting.low),
            high=np.where(ending.input > rest, limit, setting.high),
        )
    if faults > 1 or not response.stable:
        u, y = _nearer(setting.input, setting.output, response)
        setting = setting._replace(input=u, output=y)
    if faults > 1 and not response.rigid and math.isfinite(ending.step):
        step = min(setting.max_step, max(ending.step, response.time_scale / _FACTOR**3))
        setting = setting._replace(max_step=step / _FACTOR)
    return setting
