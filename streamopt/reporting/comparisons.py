"""The parts of the page that set runs side by side: several models, or the trials of a sweep."""

from collections.abc import Callable, Sequence
from typing import Any

from streamopt.base.errors import listing
from streamopt.base.sizes import MIB, format_size
from streamopt.models.result import Result
from streamopt.models.wording import goal
from streamopt.reporting.charts import Axis, Series, line_chart
from streamopt.reporting.markup import UNKNOWN, Html, badge, bar, card, counted, duration, figure, percent, table, tag
from streamopt.reporting.model import GAP_AXIS, bounds_text, relative_gap
from streamopt.runs.sweep import Sweep

# A trial's field, its name, what it tells, and how to write it.
_MEASURES: list[tuple[str, str, str, Callable[[Any], str]]] = [
    ("gap_reached", "Gap reached", "How close each run came, in the units of eps.", figure),
    ("passes", "Passes", "How often the data had to be gone through.", figure),
    ("entries_read", "Values read", "A method that samples can read less than the whole.", figure),
    ("state_bytes", "Solver's memory", "The most that the solver held, read buffers aside.", format_size),
    ("peak_rss_bytes", "Peak memory", "The most that the whole process held.", format_size),
    ("seconds", "Time", "Seconds from start to finish.", duration),
]


def comparison(results: Sequence[tuple[str, Result]]) -> Html:
    rows = [
        [
            tag("a", name, href=f"#run-{place}"),
            badge(result.status),
            result.method,
            f"{goal(result)}: {bounds_text(result.lower, result.upper)}",
            percent(relative_gap(result.lower, result.upper)),
            f"{result.usage.passes:,}",
            duration(result.usage.seconds),
            format_size(result.usage.peak_rss_bytes),
        ]
        for place, (name, result) in enumerate(results)
    ]
    series = [
        Series(name, [(record.scans, relative_gap(record.lower, record.upper)) for record in result._fit.history])
        for name, result in results
    ]
    gaps = line_chart(series, Axis("times each row was read", from_zero=True), GAP_AXIS)
    most = max(result.usage.entries_read for _, result in results) or 1
    read = [[name, f"{r.usage.entries_read:,}", bar(r.usage.entries_read / most)] for name, r in results]
    cards = [
        gaps and card("Which run closes its gap sooner", "Lower and farther left is better.", gaps),
        card("What each run read", "Fewer values mean less work.", table(["Run", "Values", "Size"], read, "ranked")),
    ]
    return tag(
        "section",
        tag("h2", "The runs side by side"),
        table(["Run", "Status", "Method", "Bounds", "Gap", "Passes", "Time", "Peak memory"], rows, "wide"),
        tag("div", *cards, class_="cards"),
    )


def sweep_section(name: str, sweep: Sweep) -> Html:
    runs = sorted(sweep.runs, key=lambda run: run.eps)
    methods = list(dict.fromkeys(run.method for run in sweep.runs))
    across = Axis("accuracy asked for (eps); left is finer", log=True, ticks=sorted({run.eps for run in runs}))
    cards = []
    for field, title, meaning, _ in _MEASURES:
        unit = MIB if field.endswith("bytes") else 1
        known = [run for run in runs if getattr(run, field) is not None]
        series = [Series(way, [(r.eps, getattr(r, field) / unit) for r in known if r.method == way]) for way in methods]
        values = [value for each in series for _, value in each.points if value]
        spread = field != "gap_reached" and bool(values) and max(values) > 30 * min(values)
        series += [Series("Asked for", [(run.eps, run.eps) for run in runs], limit=True)] * (field == "gap_reached")
        up = Axis(
            "MiB" if unit > 1 else field.replace("_", " ").replace("entries", "values"), log=spread, from_zero=True
        )
        if chart := line_chart(series, across, up):
            cards.append(card(title, meaning, chart))
    rows = [
        [
            run.method if run.ran in (None, run.method) else f"{run.method} ({run.ran})",
            f"{run.eps:g}",
            badge(run.status),
        ]
        + [UNKNOWN if getattr(run, field) is None else show(getattr(run, field)) for field, _, _, show in _MEASURES]
        for run in sweep.runs
    ]
    size = f", {counted(sweep.rows, 'row')} of {counted(sweep.dim, 'feature')}" if sweep.rows and sweep.dim else ""
    about = f" The problem is {sweep.problem}, on {listing(sweep.data, 3)}{size}."
    notes = dict.fromkeys(f"{run.method}: {run.note}" for run in sweep.runs if run.note)
    return tag(
        "section",
        tag("h2", f"Sweep: {name}"),
        tag("p", f"What more accuracy costs with each method.{about}", class_="verdict"),
        tag("div", *cards, class_="cards"),
        table(["Method", "eps", "Status", *(title for _, title, _, _ in _MEASURES)], rows, "wide"),
        *(tag("p", note, class_="advice") for note in notes),
    )
