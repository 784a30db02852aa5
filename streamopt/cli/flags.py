"""The flags that several commands share. A flag's `dest` is the Python option of the same meaning."""

import argparse
from typing import Any, NoReturn

from streamopt.base.options import KERNELS, METHODS, MISSING, VERIFY

# Parsed values that are the command's own business, and not options of the library.
_OWN = {"command", "run", "data", "model", "output", "json", "quiet", "scheduler"}


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        settings.setdefault("argument_default", argparse.SUPPRESS)
        # An abbreviation that works today would break when a later release adds a flag.
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}. See {self.prog} --help.\n")


def add_command(commands: Any, name: str, summary: str, examples: str, usage: str, run: Any) -> Parser:
    parser: Parser = commands.add_parser(
        name,
        help=summary,
        description=summary[0].upper() + summary[1:] + ".",
        usage=f"streamopt {name} {usage}",
        epilog="examples:\n" + "\n".join(f"  streamopt {name} {line}".rstrip() for line in examples.split("\n")),
    )
    parser.set_defaults(run=run, output=None, json=False, quiet=False, scheduler=None)
    return parser


def options_of(args: argparse.Namespace) -> dict[str, Any]:
    return {name: value for name, value in vars(args).items() if name not in _OWN}


def add_data(parser: Parser) -> None:
    parser.add_argument(
        "data",
        nargs="+",
        metavar="DATA",
        help="files, folders, quoted globs, s3:// addresses, or - for an Arrow stream",
    )


def add_ball(parser: Any) -> None:
    parser.add_argument("--nu", type=float, metavar="F", help="the share of rows that may lie outside (0)")


def add_svm(parser: Any) -> None:
    add = parser.add_argument
    add("--label", metavar="COL", help="the column of classes")
    add("-C", type=float, metavar="F", help="the cost of errors; larger fits the data more closely (1)")
    add("--hard", action="store_true", help="allow no errors, and find the widest margin")
    add("--no-intercept", dest="intercept", action="store_false", help="make the boundary pass through zero")
    add("--weight", metavar="COL", help="a column of row weights")
    add("--class-weight", choices=["balanced"], help="give every class the same total weight")
    add("--signed", action="store_true", help="the rows are already multiplied by their labels")


def add_qp(parser: Any) -> None:
    parser.add_argument("--linear", metavar="COL", help="the column b of p·b + ‖Aᵀp‖² (zero)")


def add_kernel(parser: Parser) -> None:
    add = parser.add_argument_group("kernel").add_argument
    add("--kernel", choices=KERNELS, help="as in scikit-learn, where gaussian is called rbf (linear)")
    add("--gamma", type=_number_or_scale, metavar="F", help="larger is narrower (scale: 1 / (columns × variance))")
    add("--degree", type=int, metavar="N", help="of the polynomial (3)")
    add("--coef0", type=float, metavar="F", help="the polynomial's constant term (0)")


def add_columns(parser: Parser) -> None:
    add = parser.add_argument_group("columns").add_argument
    add("--features", action="append", metavar="COL,...", help="names or globs (every numeric column)")
    add("--exclude", action="append", metavar="COL,...", help="columns to leave out")
    add("--categorical", action="append", metavar="COL,...", help="columns to encode as hashed categories")
    add("--text", action="append", metavar="COL,...", help="columns to encode as hashed words")
    add("--hash-bits", type=int, metavar="N", help="hash into 2^N features (20)")
    add("--standardize", action="store_true", help="scale the numeric columns to unit deviation")


def add_reading(parser: Parser) -> None:
    add = parser.add_argument_group("reading").add_argument
    add("--missing", choices=MISSING, help="what to do with null, NaN and infinite values (error)")
    add("--delimiter", metavar="CHAR", help="of a CSV file (detected)")
    add("--decimal", metavar="CHAR", help="the decimal mark of a CSV file (detected)")
    add("--encoding", metavar="NAME", help="of a text file (detected)")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a CSV file names its columns (detected)")


def add_search(parser: Parser, method_and_eps: bool = True) -> None:
    add = parser.add_argument_group("method").add_argument
    if method_and_eps:
        add("--method", choices=METHODS, help="auto takes the fastest that fits the budget (auto)")
        add("--eps", type=float, metavar="F", help="the gap at which sketch and sublinear stop (0.05)")
        add("--warm-start", metavar="MODEL", help="start from an earlier model")
    add("--tol", type=float, metavar="F", help="the relative gap at which the other methods stop (1e-4)")
    add("--verify", choices=VERIFY, help="how sketch and sublinear prove their bounds (exact)")
    add("--delta", type=float, metavar="F", help="the chance that a sampled bound is wrong (0.01)")
    add("--max-norm", type=float, metavar="F", help="no row is longer than this, which spares sublinear a scan")
    add("--seed", type=int, metavar="N", help="of all random choices (0)")


def add_resources(parser: Parser, limits: bool = False, checkpoint: bool = False) -> None:
    add = parser.add_argument_group("resources").add_argument
    add("--memory", metavar="SIZE", help="cap on the whole process, like 256MiB (1GiB, or half the container)")
    add("--workers", type=int, metavar="N", help="threads (one a core, as far as the memory allows)")
    add("--spool", metavar="DIR|none", help="where decoded rows wait between passes (the temporary folder)")
    if limits:
        add("--max-passes", type=int, metavar="N", help="stop after N passes, with the best model so far")
        add("--max-time", type=float, metavar="SECONDS", help="stop after this long, with the best model so far")
    if checkpoint:
        add("--checkpoint", metavar="FILE", help="save the search after each pass, and resume from it")
        add("--scheduler", metavar="ADDRESS", help="run the passes on this Dask cluster")


def add_output(parser: Parser, metavar: str | None = None, meaning: str = "", required: bool = False) -> None:
    add = parser.add_argument_group("output").add_argument
    if metavar:
        add("-o", "--output", metavar=metavar, help=meaning, required=required)
    add("--json", action="store_true", help="write one JSON object, and nothing else, to standard output")
    add("--quiet", action="store_true", help="show no progress and no summary")


def _number_or_scale(text: str) -> float | str:
    try:
        return text if text == "scale" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor 'scale'") from None
