"""Results on the terminal and in files."""

import argparse
import csv
import io
import json
import math
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import ppl
from ppl.cli.inputs import names_in
from ppl.data.text import printable, spreadsheet_cell
from ppl.errors import Error
from ppl.results.files import write_text
from ppl.results.posterior import Posterior

DRAW_FORMATS = (".nc", ".csv")
_ROWS_AT_ONCE = 256
_FIGURES = ("partial", "log_evidence", "log_evidence_se", "ess", "pareto_k", "acceptance_rate", "model_probabilities")


def check_target(flag: str, path: str | None, endings: Sequence[str], inputs: Iterable[str]) -> None:
    """Before the run, so that a slip does not cost its draws."""
    if path is None:
        return
    target = Path(path)
    if target.suffix.lower() not in endings:
        raise Error(f"{flag} takes a file that ends in {' or '.join(endings)}, but got {path}")
    if not os.path.isdir(target.parent):
        raise Error(f"cannot write {path}: there is no folder {target.parent}")
    if os.path.isdir(target) or not os.access(target.parent, os.W_OK):
        raise Error(f"cannot write {path}: {'it is a folder' if target.is_dir() else 'its folder is read-only'}")
    if os.path.exists(target) and any(os.path.exists(other) and target.samefile(other) for other in inputs):
        raise Error(f"{flag} would overwrite {path}, which this command reads")


def check_targets(args: argparse.Namespace, inputs: Sequence[str], formats: Sequence[str] = DRAW_FORMATS) -> None:
    check_target("--out", args.out, formats, inputs)
    check_target("--report", args.report, (".html", ".htm"), inputs)
    if args.report:
        from ppl.results.plots.style import require_matplotlib

        require_matplotlib()


def plain(value: Any) -> Any:
    """Valid as JSON: what is not finite is None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(content: Any) -> str:
    return json.dumps(plain(content), indent=1, allow_nan=False)


def show(text: object) -> None:
    print(printable(text, lines=True))


def as_csv(rows: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    cells = ([spreadsheet_cell(c) if isinstance(c, str) else c if c == c else "" for c in row] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(cells)
    return text.getvalue()


def _draws_csv(post: Posterior) -> Iterable[str]:
    varying = {name: v.positions for name, v in post._variables.items() if v.role != "constant"}
    yield as_csv([["chain", "draw", *(post._element(name, p) for name, each in varying.items() for p in each)]])
    chains, draws = post._shape
    for chain in range(chains):
        for first in range(0, draws, _ROWS_AT_ONCE):
            rows = np.arange(first, min(first + _ROWS_AT_ONCE, draws))
            parts = [post[name][chain, rows].reshape(len(rows), -1)[:, each] for name, each in varying.items()]
            index = np.column_stack([np.full(len(rows), chain), rows])
            yield as_csv(np.hstack([part.astype(object) for part in (index, *parts)]).tolist())


def _summary(post: Posterior, names: tuple[str, ...]) -> dict[str, Any]:
    chains, draws = post._shape
    content: dict[str, Any] = {"method": post.method, "chains": chains, "draws": draws}
    for key in _FIGURES:
        try:
            content[key] = getattr(post, key)
        except (AttributeError, Error):
            continue
    content |= getattr(post, "_figures", dict)()
    imputed = {name: len(v.positions) for name, v in post._variables.items() if v.role == "imputed"}
    return content | {"imputed": imputed, "summary": post._table(names).to_dict(), "warnings": post.warnings}


def _save(post: Posterior, path: str) -> None:
    ending = Path(path).suffix.lower()
    if ending == ".nc":
        post.save(path)
    elif ending == ".csv":
        write_text(path, _draws_csv(post))
    else:
        write_text(path, [json.dumps(plain({name: post[name][0, 0] for name in post})), "\n"])


def deliver(post: Posterior, args: argparse.Namespace) -> None:
    """The files are written even if nobody reads the table, and the table is shown even if they cannot be."""
    try:
        if args.out:
            _save(post, args.out)
        if args.report:
            ppl.report(post, args.report)
    finally:
        names = tuple(names_in(args.show))
        if args.json:
            print(as_json(_summary(post, names)))
        elif names:
            show("\n".join([post._heading(), str(post._table(names)), *[f"Warning: {w}" for w in post.warnings]]))
        else:
            show(post._text(None) if args.all else post)
