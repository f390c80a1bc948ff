"""How the controllers are run: how often, how late, and with what reserve."""

from dataclasses import KW_ONLY, dataclass

from fmu_tools.errors import InputError
from passivenet_fmi.model.compensation import EdgeFilter
from passivenet_fmi.model.goal import require_between

# From a tenth of a microsecond to four months.
SHORTEST_PERIOD, LONGEST_PERIOD = 1e-7, 1e7
# Every input on its way is kept, and a run must outlast the delay many times.
MOST_DELAYED_TICKS = 1000
_LARGEST_MARGIN = 1000.0
_FILTER = 1e-12, 1e13


@dataclass(frozen=True)
class Deployment:
    """How the real controllers run, as under [deployment]. Times are in seconds.

    The outputs are read every `period`. The inputs computed from them apply `delay` later, and are
    held. The loop must stay stable with all its gains `gain_margin` times larger. `lead` and `lag`
    fix the edge filter, which is otherwise designed.
    """

    period: float
    _: KW_ONLY
    delay: float = 0.0
    gain_margin: float = 2.0
    lead: float | None = None
    lag: float | None = None

    def __post_init__(self) -> None:
        require_period(self.period)
        longest = MOST_DELAYED_TICKS * self.period
        wanted = f"seconds from 0 to {longest:g}, which is {MOST_DELAYED_TICKS:,} periods"
        require_between("delay", self.delay, 0.0, longest, wanted)
        wanted = f"a factor from 1 to {_LARGEST_MARGIN:g}, such as 2, and not decibels"
        require_between("gain_margin", self.gain_margin, 1.0, _LARGEST_MARGIN, wanted)
        for key in ("lead", "lag"):
            if (value := getattr(self, key)) is not None:
                wanted = "0, or seconds from 1e-12 to 1e13"
                require_between(key, value, _FILTER[0] * (value != 0), _FILTER[1], wanted)
        if self.lead is not None and (self.lag is None or (self.lead and not self.lag)):
            raise InputError(
                "there is a lead and no lag",
                place="lead",
                remedy="Give a positive lag too, such as the period. Or leave both out, and the "
                "filter is designed.",
            )

    @property
    def fixes_filter(self) -> bool:
        return self.lag is not None

    @property
    def filter(self) -> EdgeFilter | None:
        return EdgeFilter(self.lead or 0.0, self.lag) if self.lag else None


def require_period(period: object) -> None:
    wanted = f"the seconds between two ticks, from {SHORTEST_PERIOD:g} to {LONGEST_PERIOD:g}"
    require_between("period", period, SHORTEST_PERIOD, LONGEST_PERIOD, wanted)


def require_deployment(deployment: object) -> None:
    if deployment is not None and not isinstance(deployment, Deployment):
        raise InputError(
            f"{deployment!r:.80} is not a deployment",
            place="deployment",
            remedy="Pass one such as Deployment(period=0.1, delay=0.05).",
        )
