"""The steady-state error against the gain."""

from collections.abc import Iterable

from passivenet_fmi.plots.traces import BLUE, ORANGE, Figure, figure, level, line, log_axis


def sweep_figure(
    points: Iterable[tuple[float, float, float | None]],
    epsilon: float,
    span: tuple[float, float],
    *,
    extra: Iterable[Figure] = (),
    title: str = "gain",
    units: tuple[str | None, str | None] = (None, None),
) -> Figure:
    """Each point is a gain, its predicted error and its proven bound. The axis covers `span`."""
    ordered = sorted(points, key=lambda point: point[0])
    gains = [gain for gain, _, _ in ordered]
    data = []
    if proven := [(gain, bound) for gain, _, bound in ordered if bound is not None]:
        at, bounds = zip(*proven, strict=True)
        dots = {"mode": "lines+markers", "marker": {"size": 7, "color": ORANGE}}
        data.append(line(at, bounds, "proven bound", ORANGE, width=3.5) | dots)
    if ordered:
        data.append(line(gains, [error for _, error, _ in ordered], "predicted", BLUE, width=1.5))
    data += [level([min([*span, *gains]), max([*span, *gains])], epsilon, "tolerance"), *extra]
    up = log_axis("steady-state error", units[1], data, "y")
    return figure(data, log_axis(title, units[0], data, "x"), up)
