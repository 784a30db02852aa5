"""Results and inspections in words that need no background."""

from typing import Any

from streamopt.base.errors import listing
from streamopt.base.sizes import format_size
from streamopt.cli.terminal import counted, number, table
from streamopt.models.result import Result
from streamopt.problems.margin import HardMargin

_GOALS = {"ball": "smallest radius", "svm": "lowest loss", "qp": "lowest value", "game": "value of the game"}
_STOPS = {
    "pass_limit": "Stopped at the last useful or allowed pass",
    "time_limit": "Stopped at the time limit",
    "memory_limit": "Stopped at the memory limit",
    "interrupted": "Interrupted",
}


def describe_result(result: Result) -> list[str]:
    fit, usage = result._fit, result.usage
    goal = "widest margin" if isinstance(fit.problem, HardMargin) else _GOALS[result.problem]
    skipped = f" ({result.rows_skipped:,} more skipped for missing values)" if result.rows_skipped else ""
    rows = [
        (goal.capitalize(), f"between {number(result.lower)} and {number(result.upper)}"),
        ("Data", f"{counted(result.rows, 'row')} of {counted(result.dim, 'feature')}{skipped}"),
        ("Columns used", listing(result.features)),
        ("Left out", listing(fit.left_out)),
        (
            "Classes",
            listing(fit.encoding.classes) + (" (the second is positive)" if len(fit.encoding.classes) == 2 else ""),
        ),
        (
            "Kernel",
            ""
            if fit.problem.kernel.is_linear
            else f"{fit.problem.kernel.name}, gamma {number(fit.problem.kernel.gamma)}",
        ),
        ("Support", "" if result.support is None else f"{counted(len(result.support.rows), 'row')} decide the answer"),
        ("Work", f"{result.method}, {counted(usage.passes, 'pass')} over the data, {usage.seconds:.1f} s"),
        ("Memory", f"{format_size(usage.peak_rss_bytes)} at the peak, with a budget of {format_size(fit.budget)}"),
    ]
    return [_headline(result), *table([row for row in rows if row[1]])]


def _headline(result: Result) -> str:
    if result.status == "not_separable":
        return "Not separable: no boundary puts every row on the side of its class."
    opening = _STOPS.get(result.status, "Solved")
    if result.model is None and result.support is not None:
        return f"{opening}: the answer is the support rows and their weights, as its vector does not fit the budget."
    if result.model is None:
        return f"{opening}, before there was any model."
    if result.gap is None or result.lower is None or result.upper is None:
        return f"{opening}: there is a model, but how good it is has not been measured."
    share = result.gap / (max(abs(result.lower), abs(result.upper)) or 1)
    distance = f"{result.gap:.2g}" if result.problem in ("qp", "game") or share >= 1 else f"{100 * share:.2g}%"
    claim = "the best possible, to rounding" if share < 1e-10 else f"within {distance} of the best possible"
    sureness = "proved to be" if result.confidence == 1 else f"with {100 * result.confidence:.6g}% confidence"
    return f"{opening}: the model is {sureness} {claim}."


def describe_data(found: dict[str, Any]) -> list[str]:
    plan = found["plan"]
    rows = "An unknown number of rows" if found["rows"] is None else counted(found["rows"], "row")
    width = "sparse features" if found["dim"] is None else counted(found["dim"], "feature")
    size = "" if found["decoded_bytes"] is None else f", about {format_size(found['decoded_bytes'])} once decoded"
    columns = [(c["name"], c["type"][:48], c["role"]) for c in found["columns"]]
    if len(columns) > 40:
        others = [column for column in columns[20:] if column[2] != "feature"][:20]
        columns = [*columns[:20], *others, (f"… and {len(columns) - 20 - len(others):,} more", "", "")]
    shares = [
        ("Budget", f"{format_size(plan['budget'])} (the least that would do is {format_size(plan['least_budget'])})"),
        ("In use at the start", format_size(plan["in_use"])),
        ("Readers", f"{plan['workers']} of {format_size(plan['reader_bytes'])}"),
        ("Solver", f"up to {format_size(plan['solver_bytes'])}"),
        ("Spool", plan["spool"]),
    ]
    return [
        f"{rows} of {width} in {counted(found['tables'], 'file')}{size}.",
        *("", "Columns", *table(columns)),
        *("", "Method", *table(list(found["methods"].items()))),
        *("", "Memory plan", *table(shares)),
    ]
