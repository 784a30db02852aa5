"""Charts in SVG. Places are percentages, so a chart fits any width while its text keeps its size."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from streamopt.base.arrays import Floats
from streamopt.reporting.markup import Html, figure, tag

COLOURS = 6
_MOST_TICKS, _MOST_DOTS, _BINS = 5, 40, 32
_SUFFIXES = ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k"))


@dataclass(frozen=True)
class Axis:
    """`ticks`, if given, replace the round numbers."""

    title: str
    show: Callable[[float], str] | None = None
    log: bool = False
    whole: bool = False
    from_zero: bool = False
    ticks: Sequence[float] = ()

    def admits(self, value: float | None) -> bool:
        return value is not None and abs(value) < 1e306 and (value > 1e-306 or not self.log)


@dataclass(frozen=True)
class Series:
    """Points that an axis cannot show are left out. A `limit` is a dashed line, and not a measurement."""

    name: str
    points: Sequence[tuple[float | None, float | None]]
    limit: bool = False


class _Scale:
    def __init__(self, axis: Axis, values: Sequence[float]) -> None:
        self.axis = axis
        low, high = min(values), max(values)
        if axis.ticks:
            self.ticks = sorted(axis.ticks)[:: math.ceil(len(axis.ticks) / _MOST_TICKS)]
        elif axis.log:
            first, last = math.floor(math.log10(low)), math.ceil(math.log10(high))
            step = max(1, math.ceil((last - first) / (_MOST_TICKS - 1)))
            self.ticks = [10.0**power for power in range(last, first - step - (first == last), -step)][::-1]
        else:
            self.ticks = _round_numbers(min(low, 0) if axis.from_zero else low, high, axis.whole)
        self._ends = [self._along(min(low, self.ticks[0])), self._along(max(high, self.ticks[-1]))]

    def _along(self, value: float) -> float:
        return math.log10(value) if self.axis.log else value

    def place(self, value: float) -> float:
        low, high = self._ends
        return round(100 * ((self._along(value) - low) / (high - low)), 2) if high > low else 50

    def labels(self) -> list[tuple[float, str]]:
        """With the fewest digits that tell the ticks apart."""
        each = ([self._label(tick, digits) for tick in self.ticks] for digits in range(3, 18))
        texts = next((texts for texts in each if len(set(texts)) == len(texts)), [""] * len(self.ticks))
        return list(zip(map(self.place, self.ticks), texts, strict=True))

    def _label(self, value: float, digits: int) -> str:
        if self.axis.show:
            return self.axis.show(value)
        size, suffix = next((pair for pair in _SUFFIXES if pair[0] <= abs(value) < 1e15), (1, ""))
        return f"{value / size:.{digits}g}{suffix}"


def _round_numbers(low: float, high: float, whole: bool) -> list[float]:
    # A range far narrower than its values would need labels too long to fit.
    least = max(1e-3 * max(abs(low), abs(high)), 1e-300) if low or high else 1
    if high - low < least:
        low, high = (low - least / 2, high + least / 2) if low else (low, high + least)
    unit = 10.0 ** math.floor(math.log10((high - low) / _MOST_TICKS))
    step = next(unit * factor for factor in (1, 2, 5, 10, 20) if (high - low) / (unit * factor) <= _MOST_TICKS)
    step = max(1, step) if whole else step
    return [step * count for count in range(math.floor(low / step), math.ceil(high / step) + 1)]


def line_chart(series: Sequence[Series], across: Axis, up: Axis) -> Html | None:
    """None if there is no point to show."""
    shown = [
        [(x, y) for x, y in each.points if x is not None and y is not None and across.admits(x) and up.admits(y)]
        for each in series
    ]
    if not any(points for each, points in zip(series, shown, strict=True) if not each.limit):
        return None
    xs, ys = zip(*itertools.chain(*shown), strict=True)
    x_scale, y_scale, marks, keys = _Scale(across, xs), _Scale(up, ys), [], []
    for number, (each, points) in enumerate(zip(series, shown, strict=True)):
        style = "limit" if each.limit else f"c{number % COLOURS}" + " dotted" * (number // COLOURS % 2)
        places = [(x_scale.place(x), 100 - y_scale.place(y)) for x, y in points]
        places = [(0, places[0][1]), (100, places[0][1])] if each.limit and len(places) == 1 else places
        line = tag("polyline", points=" ".join(f"{x:g},{y:g}" for x, y in places))
        dots = [
            tag("circle", tag("title", f"{each.name}: {(up.show or figure)(value)}"), cx=f"{x}%", cy=f"{y:g}%", r="3.5")
            for (x, y), (_, value) in zip(places, points, strict=False)
            if not each.limit and len(points) <= _MOST_DOTS
        ]
        marks.append(tag("g", tag("svg", line, viewBox="0 0 100 100", preserveAspectRatio="none"), *dots, class_=style))
        keys += [(each.name, style)] if points else []
    return _chart(x_scale, y_scale, marks, keys)


def histogram(groups: Sequence[tuple[str, Floats]], title: str, threshold: tuple[str, float]) -> Html:
    """The groups laid over each other, with a named line at the threshold."""
    everything = np.concatenate([values for _, values in groups])
    x_scale = _Scale(Axis(title), [min(everything.min(), threshold[1]), max(everything.max(), threshold[1])])
    edges = np.linspace(x_scale.ticks[0], x_scale.ticks[-1], _BINS + 1)
    # The threshold is an edge, so that no bar has rows from both of its sides.
    edges[np.abs(edges[1:-1] - threshold[1]).argmin() + 1] = threshold[1]
    bins = [np.clip(edges.searchsorted(values) - 1, 0, _BINS - 1) for _, values in groups]
    counts = [np.bincount(places, minlength=_BINS).tolist() for places in bins]
    y_scale, marks = _Scale(Axis("rows in the sample", whole=True), [0, max(map(max, counts))]), []
    for number, ((name, _), heights) in enumerate(zip(groups, counts, strict=True)):
        for (start, stop), count in zip(itertools.pairwise(edges.tolist()), heights, strict=True):
            if count:
                left, right, height = x_scale.place(start), x_scale.place(stop), y_scale.place(count)
                hint = tag("title", f"{name}: {count:,} from {figure(start)} to {figure(stop)}")
                box = {"x": left, "y": 100 - height, "width": right - left, "height": height}
                marks.append(tag("rect", hint, class_=f"c{number}", **{k: f"{v:.2f}%" for k, v in box.items()}))
    at = f"{x_scale.place(threshold[1])}%"
    marks.append(tag("line", x1=at, x2=at, y1="0", y2="100%", class_="limit"))
    keys = [(name, f"c{number}") for number, (name, _) in enumerate(groups)]
    return _chart(x_scale, y_scale, marks, [*keys, (threshold[0], "limit")])


def _chart(x_scale: _Scale, y_scale: _Scale, marks: list[Html], keys: list[tuple[str, str]]) -> Html:
    frame = [tag("text", text, x=f"{x}%", y="100%", dy="18", class_="across") for x, text in x_scale.labels()]
    for y, text in y_scale.labels():
        at = f"{100 - y:g}%"
        frame += [tag("line", x1="0", x2="100%", y1=at, y2=at), tag("text", text, x="-8", y=at, dy="4", class_="up")]
    across, up = x_scale.axis.title, y_scale.axis.title
    margin = 14 + 7 * max(len(text) for _, text in y_scale.labels())
    plot = tag("svg", tag("g", *frame, class_="frame"), *marks, role="img", aria_label=f"{up} by {across}")
    return tag(
        "figure",
        tag("p", up, class_="axis"),
        tag("div", plot, class_="plot", style=f"margin-left:{margin}px"),
        tag("p", across, class_="axis across"),
        tag("figcaption", *(tag("span", tag("i", class_=style), name) for name, style in keys)),
    )
