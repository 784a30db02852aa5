"""Reads back the JSON or Parquet file that a sweep wrote."""

import dataclasses
import json
import math
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from streamopt.base.errors import InputError, first_line
from streamopt.base.sizes import MIB
from streamopt.base.storage import file_size, open_input
from streamopt.runs.sweep import FORMAT, VERSION, Sweep, Trial

_MOST_BYTES = 16 * MIB


def read_sweep(path: str) -> Sweep | None:
    """None if the file is no sweep."""
    if not 0 < (file_size(path) or 0) <= _MOST_BYTES:
        return None
    try:
        with open_input(path) as file:
            if file.read(10).replace(b'"', b"").startswith(b"method,e"):
                raise InputError(f"{path} is a sweep's CSV table. For a report, write the sweep as .json or .parquet.")
            content = _content(file)
    except InputError:
        raise
    except (OSError, ValueError, RecursionError, pa.ArrowException):
        return None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        return None
    if content.get("version") != VERSION:
        raise InputError(f"{path} is a sweep in another version of the format. Upgrade streamopt.")
    try:
        sweep: Sweep = _checked(Sweep, content)
        sweep.runs = [_checked(Trial, run) for run in sweep.runs]
        if not all(1e-300 < run.eps < 1 for run in sweep.runs):
            raise ValueError("an eps is not between 0 and 1")
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{path} is not a sound sweep: {first_line(error)}.") from error
    return sweep


def _content(file: IO[bytes]) -> Any:
    file.seek(0)
    data = file.read()
    if not data.startswith(b"PAR1"):
        return json.loads(data)
    parquet = pq.ParquetFile(pa.BufferReader(data))
    content = json.loads((parquet.schema_arrow.metadata or {}).get(b"streamopt", b"null"))
    return content | {"runs": parquet.read(use_threads=False).to_pylist()} if isinstance(content, dict) else None


def _checked(kind: Any, content: Any) -> Any:
    """The dataclass, from those of its fields that `content` has, each of the declared type."""
    values = {}
    for field in dataclasses.fields(kind):
        if field.name in content:
            value = content[field.name]
            declared: Any = getattr(field.type, "__origin__", field.type)
            fits = isinstance(value, declared) or (isinstance(value, int) and isinstance(0.0, declared))
            if not fits or (isinstance(value, int | float) and not math.isfinite(value)):
                raise ValueError(f"its {field.name} is {value!r}")
            values[field.name] = value
    return kind(**values)
