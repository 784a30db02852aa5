"""The commands that take a model file or look at data: predict, verify and inspect."""

import argparse
import dataclasses
from typing import Any

import streamopt
from streamopt.cli import flags
from streamopt.cli.terminal import FAILED, SOLVED, complain, counted, number, progress_line, say, say_json, table


def add_commands(commands: Any) -> None:
    examples = "spam.model new.parquet --keep id -o scores.parquet\nnormal.model today/ -o outliers.csv"
    parser = flags.add_command(
        commands, "predict", "score rows with a model", examples, "MODEL DATA... -o OUT [options]", predict
    )
    _add_model_and_data(parser)
    parser.add_argument("--keep", action="append", metavar="COL,...", help="columns to copy to the output")
    flags.add_output(parser, "OUT", "a Parquet file, or by its name .csv, .tsv or .arrow", required=True)

    summary = "recompute a model's bounds from the data"
    parser = flags.add_command(
        commands, "verify", summary, "spam.model train.parquet", "MODEL DATA... [options]", verify
    )
    _add_model_and_data(parser)
    flags.add_output(parser)

    summary = "show the columns, method and memory plan for data, or a model's summary"
    examples = "train.parquet --label spam --memory 256MiB\nspam.model"
    parser = flags.add_command(commands, "inspect", summary, examples, "DATA... | MODEL [options]", inspect)
    flags.add_data(parser)
    for role in ("label", "weight", "linear"):
        parser.add_argument(f"--{role}", metavar="COL", help=f"the {role} column, which is then no feature")
    flags.add_columns(parser)
    flags.add_reading(parser)
    flags.add_resources(parser)
    flags.add_output(parser)


def _add_model_and_data(parser: flags.Parser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a file written with -o")
    flags.add_data(parser)
    flags.add_reading(parser)
    flags.add_resources(parser)


def predict(args: argparse.Namespace) -> int:
    with progress_line(args.quiet) as progress:
        rows = streamopt.predict(args.model, args.data, args.output, progress=progress, **flags.options_of(args))
    if args.json:
        say_json({"rows": rows, "output": args.output})
    elif not args.quiet:
        say(f"Wrote {counted(rows, 'row')} to {args.output}.")
    return SOLVED


def verify(args: argparse.Namespace) -> int:
    with progress_line(args.quiet) as progress:
        found = streamopt.verify(args.model, args.data, progress=progress, **flags.options_of(args))
    for fault in found.faults:
        complain(fault)
    if args.json:
        say_json({"ok": found.ok, **dataclasses.asdict(found)})
    elif not args.quiet:
        verdict = "Verified: the model's bounds hold" if found.ok else "Not verified: the model's bounds do not hold"
        rows = [
            ("Recorded", f"between {number(found.recorded_lower)} and {number(found.recorded_upper)}"),
            ("Recomputed", f"between {number(found.lower)} and {number(found.upper)}"),
        ]
        say(f"{verdict} on these {counted(found.rows, 'row')}.", *table(rows))
    return SOLVED if found.ok else FAILED


def inspect(args: argparse.Namespace) -> int:
    from streamopt.base.archive import is_archive
    from streamopt.cli.summary import describe_data, describe_result

    if len(args.data) == 1 and is_archive(args.data[0]):
        result = streamopt.load(args.data[0])
        content, lines = result.to_dict(), [*describe_result(result), *filter(None, [result.advice])]
    else:
        content = streamopt.inspect(args.data, **flags.options_of(args))
        lines = describe_data(content)
    if args.json:
        say_json(content)
    elif not args.quiet:
        say(*lines)
    return SOLVED
