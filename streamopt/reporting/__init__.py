"""One self-contained HTML page about models and sweeps. It has no script, and fetches nothing."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping
from importlib import resources

from streamopt.base.archive import is_archive
from streamopt.base.errors import OptionError
from streamopt.base.outputs import atomic_output, check_output
from streamopt.models.result import Result, load
from streamopt.reporting.comparisons import comparison, sweep_section
from streamopt.reporting.markup import Html, counted, tag
from streamopt.reporting.model import model_section
from streamopt.reporting.sweep_files import read_sweep
from streamopt.runs.sweep import Sweep

Item = Result | str | os.PathLike[str]
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


def report(models: Item | Iterable[Item] | Mapping[str, Item], output: str | os.PathLike[str]) -> None:
    """Write a page about one or more results, model files or sweep files. A mapping gives them names."""
    items = _named(models)
    check_output(os.fspath(output), [os.fspath(item) for _, item in items if not isinstance(item, Result)])
    page = _page([(name, _opened(item)) for name, item in items])
    with atomic_output(output) as file:
        file.write(page.encode())


def _named(models: Item | Iterable[Item] | Mapping[str, Item]) -> list[tuple[str, Item]]:
    if isinstance(models, Mapping):
        items = list(models.values())
    else:
        items = [models] if isinstance(models, str) or not isinstance(models, Iterable) else list(models)
    if not items or not all(isinstance(item, Result | str | os.PathLike) for item in items):
        raise OptionError("A report needs one or more results, model files or sweep files.")
    if isinstance(models, Mapping):
        return list(zip(map(str, models), items, strict=True))
    paths = [f"Run {place}" if isinstance(item, Result) else os.fspath(item) for place, item in enumerate(items, 1)]
    uses = Counter(map(os.path.basename, paths))
    names = [os.path.basename(path) if uses[os.path.basename(path)] == 1 else path for path in paths]
    return list(zip(names, items, strict=True))


def _opened(item: Item) -> Result | Sweep:
    if isinstance(item, Result):
        return item
    # Whatever is no sweep goes to `load`, which says what is wrong with it.
    return load(item) if is_archive(os.fspath(item)) else read_sweep(os.fspath(item)) or load(item)


def _page(items: list[tuple[str, Result | Sweep]]) -> str:
    results = [(name, item) for name, item in items if isinstance(item, Result)]
    sweeps = [(name, item) for name, item in items if isinstance(item, Sweep)]
    counts = [counted(len(kind), noun) for kind, noun in ((results, "model"), (sweeps, "sweep")) if kind]
    title = items[0][0] if len(items) == 1 else " and ".join(counts)
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("link", rel="icon", href="data:,"),
        tag("title", f"{title} · streamopt report"),
        tag("style", Html(resources.files(__name__).joinpath("style.css").read_text("utf-8"))),
    )
    main = tag(
        "main",
        tag("header", tag("p", "streamopt report", class_="brand"), tag("h1", title)),
        comparison(results) if len(results) > 1 else None,
        *(sweep_section(name, sweep) for name, sweep in sweeps),
        *(
            model_section(name if items[1:] else "", result, f"run-{place}")
            for place, (name, result) in enumerate(results)
        ),
    )
    return "<!doctype html>\n" + tag("html", head, tag("body", main), lang="en") + "\n"
