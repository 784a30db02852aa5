"""Choosing the feature columns, and checking that every table has them."""

import fnmatch
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from streamopt.base.errors import InputError, OptionError, listing, suggestion
from streamopt.base.options import Columns
from streamopt.base.sizes import MIB
from streamopt.sources import arrow
from streamopt.sources.encoding import NUMBER, SPARSE, VECTOR, Encoding, Feature
from streamopt.sources.table import Request, Table


@dataclass(frozen=True)
class Roles:
    """The columns that are read beside the features. `wants_label` lets a format supply its own."""

    label: str | None = None
    weight: str | None = None
    linear: str | None = None
    wants_label: bool = False


def feature_kind(kind: pa.DataType) -> str | None:
    """What a column of this type gives as a feature, if anything."""
    kind = arrow.plain_type(kind)
    if arrow.is_number(kind):
        return NUMBER
    if arrow.is_list(kind) and arrow.is_number(kind.value_type):
        return VECTOR
    if pa.types.is_struct(kind):
        parts = {field.name: field.type for field in kind}
        if all(name in parts and feature_kind(parts[name]) == VECTOR for name in ("indices", "values")):
            return SPARSE if pa.types.is_integer(parts["indices"].value_type) else None
    return None


def choose_encoding(tables: Sequence[Table], options: Columns, roles: Roles) -> tuple[Encoding, list[str]]:
    """The encoding that `options` ask for, and the names of the columns that it leaves out."""
    types = column_types(tables)
    names, where = list(types), tables[0].name
    label = roles.label or (tables[0].default_label if roles.wants_label else None)
    if roles.wants_label and label is None:
        raise OptionError(f"Name the column of classes with --label. {where} has: {listing(names)}.")
    label, weight, linear = (
        name and _find(name, names, flag, where)
        for name, flag in ((label, "--label"), (roles.weight, "--weight"), (roles.linear, "--linear"))
    )
    taken = {label, weight, linear, *_match(options.exclude, names, "--exclude", where)}
    if options.features:
        for name in {label, weight, linear} & set(options.features):
            raise OptionError(f"Column {name!r} cannot be a feature as well as the label, weight or linear term.")
        chosen = [name for name in _match(options.features, names, "--features", where) if name not in taken]
    else:
        taken.update(name for table in tables for name in (*table.not_features, table.default_label))
        chosen = [name for name in names if name not in taken and feature_kind(types[name])]
    if not chosen:
        described = listing(f"{name} ({_short(kind)})" for name, kind in types.items())
        raise InputError(f"{where} has no numeric column left to use as a feature. Its columns: {described}.")
    features = sorted((_feature(name, types[name], tables) for name in chosen), key=lambda f: f.kind == SPARSE)
    encoding = Encoding(tuple(features), label, weight, linear, options.missing, options.standardize)
    check_tables(tables, encoding)
    used = set(encoding.columns)
    return encoding, [name for name in names if name not in used]


def adapt_encoding(tables: Sequence[Table], encoding: Encoding) -> Encoding:
    """A model's encoding, fitted to new tables: a bare matrix stands for all its dense features."""
    if encoding.is_dense and all(table.anonymous for table in tables):
        encoding = replace(encoding, features=(Feature("x", VECTOR, encoding.dense_width),))
    check_tables(tables, encoding)
    return encoding


def kept_fields(tables: Sequence[Table], patterns: Sequence[str]) -> list[pa.Field]:
    """The columns to copy into an output, each in a type that holds every table's values."""
    names = _match(patterns, list(column_types(tables)), "--keep", tables[0].name)
    fields = []
    for name in names:
        schemas = []
        for table in _one_for_each_schema(tables):
            if table.schema.names.count(name) != 1:
                raise InputError(f"--keep: {table.name} must have exactly one column {name!r}.")
            kind = table.schema.field(name).type
            schemas.append(pa.schema([(name, kind.value_type if pa.types.is_dictionary(kind) else kind)]))
        try:
            fields.append(pa.unify_schemas(schemas, promote_options="permissive").field(0))
        except pa.ArrowException as error:
            raise InputError(f"--keep: the files disagree on the type of column {name!r}.") from error
    return fields


def check_tables(tables: Sequence[Table], encoding: Encoding) -> None:
    expected = {feature.name: feature.kind for feature in encoding.features}
    expected |= {name: NUMBER for name in (encoding.weight, encoding.linear) if name}
    for table in _one_for_each_schema(tables):
        counts = Counter(table.schema.names)
        for name in encoding.columns:
            if counts[name] > 1:
                raise InputError(f"{table.name} has {counts[name]} columns called {name!r}. Rename them.")
            if not counts[name]:
                others = [other for other in counts if other not in encoding.columns]
                hint = suggestion(name, others) or " Every file needs each column that is used."
                raise InputError(f"{table.name} has no column {name!r}.{hint}")
            kind = arrow.plain_type(table.schema.field(name).type)
            if name in expected and feature_kind(kind) != expected[name] and not _only_nulls(kind):
                raise InputError(f"{table.name}: column {name!r} is {_short(kind)}, not a {expected[name]} column.")
            if name == encoding.label and pa.types.is_nested(kind):
                raise InputError(f"{table.name}: the label {name!r} is {_short(kind)}, not one value a row.")


def _one_for_each_schema(tables: Sequence[Table]) -> list[Table]:
    return list({id(table.schema): table for table in reversed(tables)}.values())[::-1]


def _only_nulls(kind: pa.DataType) -> bool:
    return bool(pa.types.is_null(kind.value_type if arrow.is_list(kind) else kind))


def column_types(tables: Sequence[Table]) -> dict[str, pa.DataType]:
    """Every column of any table. Where tables differ, a type that can be a feature wins."""
    types: dict[str, pa.DataType] = {}
    for table in _one_for_each_schema(tables):
        for name, kind in zip(table.schema.names, table.schema.types, strict=True):
            if name not in types or (feature_kind(kind) and not feature_kind(types[name])):
                types[name] = kind
    return types


def _find(name: str, names: Sequence[str], flag: str, where: str) -> str:
    if name not in names:
        raise InputError(f"{flag}: {where} has no column {name!r}.{suggestion(name, names)} It has: {listing(names)}.")
    return name


def _match(patterns: Sequence[str], names: Sequence[str], flag: str, where: str) -> list[str]:
    """The columns that the patterns stand for. A column's own name wins over commas and wildcards in it."""
    known, matched = set(names), []
    for pattern in patterns:
        for piece in [pattern] if pattern in known else filter(None, map(str.strip, pattern.split(","))):
            hits = [piece] if piece in known else [name for name in names if fnmatch.fnmatchcase(name, piece)]
            matched += hits or [_find(piece, names, flag, where)]
    return list(dict.fromkeys(matched))


def _feature(name: str, kind: pa.DataType, tables: Sequence[Table]) -> Feature:
    kind = arrow.plain_type(kind)
    match feature_kind(kind):
        case "number":
            return Feature(name, NUMBER, 1)
        case "vector":
            fixed = pa.types.is_fixed_size_list(kind) and kind.list_size
            return Feature(name, VECTOR, fixed or _first_length(name, tables))
        case "sparse":
            return Feature(name, SPARSE, None)
    raise InputError(f"{tables[0].name}: column {name!r} is {_short(kind)}, which cannot be a feature.")


def _first_length(name: str, tables: Sequence[Table]) -> int:
    """The length of the column's first list that has any values."""
    request = Request((name,), MIB, 1 << 62, lambda count: None)
    for table in tables:
        if name not in table.schema.names or not arrow.is_list(table.schema.field(name).type):
            continue
        for part in range(len(table.parts)):
            for batch in table.read(part, request):
                lengths = arrow.list_parts(batch.column(name))[0].tolist() if len(batch) else []
                for length in filter(None, lengths):
                    return int(length)
    raise InputError(f"{tables[0].name}: column {name!r} holds only null or empty lists. Leave it out with --exclude.")


def _short(kind: pa.DataType) -> str:
    text = str(kind)
    return text if len(text) <= 60 else text[:59] + "…"
