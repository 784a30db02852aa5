"""The parsers against Python's own `float` and `csv`, and against bytes of any kind."""

import csv
import io
import math
import re
from decimal import Decimal, localcontext

from hypothesis import given
from hypothesis import strategies as st

from streamopt import InputError

FINITE = st.floats(allow_nan=False, allow_infinity=False)
BATCH_BYTES = st.sampled_from([1, 1000, 2**20])
LINE_ENDS = st.sampled_from(["\n", "\r\n", "\r"])


@st.composite
def near_ties(draw):
    """The middle of two neighbouring doubles, cut to some digits: the hardest numbers to round."""
    low = draw(st.floats(0, 1e308))
    digits = draw(st.integers(14, 30) | st.just(900))
    with localcontext(prec=1100):
        return f"{(Decimal(low) + Decimal(math.nextafter(low, math.inf))) / 2:.{digits}e}"


NUMERALS = st.one_of(
    FINITE.map(repr),
    near_ties(),
    st.from_regex(r"[-+]?([0-9]{1,25}\.?[0-9]{0,25}|\.[0-9]{1,40})([eE][-+]?[0-9]{1,3})?", fullmatch=True),
)


@given(numerals=st.lists(NUMERALS, min_size=1, max_size=30))
def test_numbers_are_rounded_as_python_rounds_them(numerals, read):
    expected = list(map(float, numerals))
    assert read("a\n" + "\n".join(numerals))["a"] == expected
    assert read("a;b\n" + "".join(n.replace(".", ",") + ";1\n" for n in numerals), decimal=",")["a"] == expected
    assert [row["values"][0] for row in read("".join(f"1 1:{n}\n" for n in numerals))["features"]] == expected


@given(
    rows=st.lists(st.tuples(FINITE, st.text('ab,;\t|"\r\n\\ é#1'), st.integers(-99, 99)), min_size=1, max_size=30),
    delimiter=st.sampled_from(",;\t|"),
    line_end=LINE_ENDS,
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    batch_bytes=BATCH_BYTES,
)
def test_what_the_csv_module_writes_is_read_back(rows, delimiter, line_end, encoding, batch_bytes, read, small_parts):
    file = io.StringIO()
    writer = csv.writer(file, delimiter=delimiter, lineterminator=line_end, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([("x", "note", "n"), *rows])
    values = read(file.getvalue().encode(encoding), batch_bytes=batch_bytes, text="note", decimal=".")
    assert list(zip(*values.values(), strict=True)) == [(x, note or None, n) for x, note, n in rows]


def outcome(read, content, **options):
    try:
        table = read.table(content, **options)
        return table and read.values(table, list(dict.fromkeys(table.schema.names)), batch_bytes=1)
    except InputError as error:
        assert "a.csv" in str(error)
        return None


PIECES = [*'01.,;\t |"\\\r\n#-e:xé\0', "1.234", "NA", "true", "qid:", '""', "sep=", "\n1,2\n", "\n1 2:3\n"]
SCRAPS = st.lists(st.sampled_from(PIECES), max_size=60).map("".join).map(str.encode)
OPENINGS = st.sampled_from([b"", b"a,b\n1,2\n", b"\xff\xfe", b"\x1f\x8b\x08", b"\x28\xb5\x2f\xfd", b"PK\x03\x04"])


@given(opening=OPENINGS, rest=SCRAPS | st.binary(), header=st.sampled_from([None, True, False]))
def test_any_bytes_give_equal_columns_or_an_input_error(opening, rest, header, read, small_parts):
    if values := outcome(read, opening + rest, header=header):
        assert len(set(map(len, values.values()))) == 1


def libsvm_oracle(text):
    """The rows, or the number of the first bad line."""
    number, rows = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?", []
    for place, line in enumerate(re.split(r"\r\n?|\n", text), 1):
        if tokens := line.partition("#")[0].split():
            label = float(tokens.pop(0)) if re.fullmatch(number, tokens[0]) else None
            if not all(re.fullmatch(rf"\d{{1,18}}:{number}", token) for token in tokens):
                return place
            pairs = [token.split(":") for token in tokens]
            rows.append((label, [int(index) for index, _ in pairs], [float(value) for _, value in pairs]))
    return rows


@given(
    pieces=st.lists(st.sampled_from([" 1:2", " 30:-.5e1", "\n1", "\r\n-1", "\r", *"1 :.-e#\t\n"]), max_size=80),
    batch_bytes=BATCH_BYTES,
)
def test_libsvm_agrees_with_a_plain_parser(pieces, batch_bytes, read, small_parts):
    text = "1 1:1" + "".join(pieces)
    try:
        values = read(text, "a.svm", batch_bytes)
        found = [(y, x["indices"], x["values"]) for y, x in zip(values["label"], values["features"], strict=True)]
    except InputError as error:
        found = int(re.search(r"line (\d+)", str(error))[1])
    assert found == libsvm_oracle(text)
