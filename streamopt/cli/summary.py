"""Results and inspections in words that need no background."""

from typing import Any

from streamopt.base.errors import listing
from streamopt.base.sizes import format_size
from streamopt.cli.terminal import counted, number, table
from streamopt.models.result import Result
from streamopt.models.wording import goal, headline


def describe_result(result: Result) -> list[str]:
    fit, usage = result._fit, result.usage
    skipped = f" ({result.rows_skipped:,} more skipped for missing values)" if result.rows_skipped else ""
    rows = [
        (goal(result).capitalize(), f"between {number(result.lower)} and {number(result.upper)}"),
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
    return [headline(result), *table([row for row in rows if row[1]])]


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
