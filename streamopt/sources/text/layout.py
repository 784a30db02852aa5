"""What a delimited file holds, judged from its first rows: the dialect, and each column's name and type."""

import functools
import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from streamopt.base.arrays import Array
from streamopt.base.errors import OptionError, listing
from streamopt.base.options import Columns, Settings
from streamopt.sources.text._delimited import Shape
from streamopt.sources.text.dialect import MOST_COLUMNS, Dialect, Row, Sample, stated_delimiter, take_sample
from streamopt.sources.text.header import find_top, shape_matrix
from streamopt.sources.text.lines import TextFile
from streamopt.sources.text.names import Mentions
from streamopt.sources.text.numerals import choose_marks, is_decorated, readings

# Words in a column of numbers are slips if they are this rare, or of this few kinds.
_SLIP_SHARE, _SLIP_KINDS = 0.1, 3
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt)\W*", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """The rows follow `top_lines` lines. `line_bytes` and `cell_bytes` (for each column) are averages."""

    dialect: Dialect
    top_lines: int
    schema: pa.Schema
    row_names: frozenset[str]
    line_bytes: float
    cell_bytes: Array
    has_rows: bool


def sample_of(text: TextFile, head: bytes, whole: bool, settings: Settings) -> Sample:
    stated = settings.text_format
    if stated.decimal not in (None, ".", ","):
        raise OptionError(f"--decimal must be . or , not {stated.decimal!r}.")
    sample = take_sample(head, whole, stated_delimiter(stated.delimiter))
    one_column = stated.decimal == "," and sample.width <= 2 and not (sample.width == 2 and b'"' in head)
    if one_column and stated.delimiter is None and sample.dialect.delimiter == ",":
        return take_sample(head, whole, ";")
    return sample


def find_layout(text: TextFile, sample: Sample, settings: Settings) -> Layout:
    for row in sample.rows:
        if len(row.cells) > MOST_COLUMNS:
            problem = (
                f"there are more than {MOST_COLUMNS:,} columns, the limit. Use LIBSVM, or a list column in Parquet"
            )
            raise text.error(row.lines_before, problem)
    options = settings.columns
    mentions = Mentions((*options.features, *options.exclude, *options.categorical, *options.text))
    top = find_top(text, sample, settings.text_format.header, mentions)
    below = [row for row in sample.rows if row.lines_before >= top.lines]
    given, rows = top.names or [""] * top.width, [row for row in below if row.fits(top.width)]
    width = top.width
    # A delimiter at the end of every line makes no column.
    while width > 1 and not given[width - 1] and rows and not any(row.cells[width - 1] for row in rows):
        if not sample.whole and top.names is None:
            break
        width -= 1
    names = [name or f"column{place + 1}" for place, name in enumerate(given[:width])]
    typing = _Typing(rows, width, sample.whole and len(rows) == len(below), options)
    kinds = [typing.kind(column, name) for column, name in enumerate(names)]
    marks = settings.text_format.decimal or choose_marks(typing.shapes, typing.grouped, sample.dialect.delimiter)
    _warn(text, typing.doubtful, rows[-1] if rows and sample.whole else None)
    is_index = top.names is not None and width > 1 and given[0] in ("", "Unnamed: 0")
    lengths = [sum(map(len, column)) / len(rows) for column in zip(*(row.cells[:width] for row in rows), strict=True)]
    cell_bytes = np.array(lengths or [8] * width, np.float32)
    return Layout(
        replace(sample.dialect, marks=marks),
        top.lines,
        _schema(tuple(names), tuple(kinds)),
        frozenset(names[:is_index]),
        float(cell_bytes.sum()) + 2 * width,
        cell_bytes,
        bool(below) or not sample.whole,
    )


@functools.lru_cache(maxsize=1)
def _schema(names: tuple[str, ...], kinds: tuple[pa.DataType, ...]) -> pa.Schema:
    """One schema object for the many files that have the same."""
    return pa.schema(zip(names, kinds, strict=True))


class _Typing:
    """Types the columns one by one, and gathers what the numeric ones show of the decimal mark."""

    def __init__(self, rows: list[Row], width: int, whole: bool, options: Columns) -> None:
        self._rows, self._whole, self._matrix = rows, whole, shape_matrix(rows, width)
        self._counts = np.stack([(self._matrix == shape).sum(axis=0) for shape in Shape], axis=1).tolist()
        self._texts, self._numbers = Mentions((*options.categorical, *options.text)), Mentions(options.features)
        self._excluded = Mentions(options.exclude)
        self.shapes: Counter[int] = Counter()
        self.grouped: list[str] = []
        self.doubtful: dict[str, str] = {}

    def kind(self, column: int, name: str) -> pa.DataType:
        if name in self._texts:
            return pa.string()
        counts = self._counts[column]
        numbers = sum(counts[Shape.INTEGER : Shape.WORDS])
        grouped: list[str] = []
        if counts[Shape.WORDS]:
            cells = [self._rows[row].cells[column] for row in np.flatnonzero(self._matrix[:, column] == Shape.WORDS)]
            known = {cell: bool(readings(cell)) for cell in set(cells) if not cell[0].isalpha()}
            grouped = [cell for cell in cells if known.get(cell)]
            words = [cell for cell in cells if not known.get(cell)]
            if not self._numbers.by_name(name) and not self._are_slips(name, words, numbers + len(grouped)):
                return pa.string()
        if not numbers and not counts[Shape.WORDS]:
            # What is empty so far may hold numbers further on, which must not be dropped.
            return pa.null() if self._whole and not self._numbers.by_name(name) else pa.float64()
        if name not in self._excluded:
            self.shapes.update({shape: counts[shape] for shape in range(Shape.POINT, Shape.TRUTH) if counts[shape]})
            self.grouped += grouped
        if counts[Shape.TRUTH] == numbers > 0:
            return pa.bool_()
        return pa.int64() if counts[Shape.INTEGER] == numbers else pa.float64()

    def _are_slips(self, name: str, words: list[str], numbers: int) -> bool:
        if numbers >= len(words) and (len(set(words)) <= _SLIP_KINDS or len(words) <= _SLIP_SHARE * numbers):
            return True
        mostly_numbers = 2 * numbers >= len(words) or all(map(is_decorated, words))
        if mostly_numbers and name not in self._excluded:
            self.doubtful[name] = words[0]
        return False


def _warn(text: TextFile, doubtful: dict[str, str], last: Row | None) -> None:
    if doubtful:
        columns = listing((f"{name!r} (it has {cell[:40]!r})" for name, cell in doubtful.items()), 3)
        text.warn(
            f"{text.path}: read as text, not as numbers: {columns}. "
            "Mend the cells, or name the column in --categorical or --exclude."
        )
    if last and last.numbers and any(map(_TOTAL.fullmatch, last.cells)):
        text.warn(f"{text.path}: line {last.lines_before + 1:,} looks like a row of totals, but was read as data.")
