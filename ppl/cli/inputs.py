"""Words of the command line as models, data and values."""

import argparse
import ast
import csv
import json
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import ppl
from ppl.data.sources import Data, read_data
from ppl.errors import Error, did_you_mean


def value_of(text: str) -> Any:
    """JSON, a Python literal, a number, or else the text itself."""
    for read in (json.loads, ast.literal_eval, float):
        try:
            with warnings.catch_warnings(action="ignore"):
                value = read(text.strip())  # type: ignore[operator]
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            continue
        return list(value) if isinstance(value, tuple) else value
    return text


def _pairs(words: Sequence[str], flag: str) -> Iterator[tuple[str, str]]:
    for word in words:
        name, equals, text = word.partition("=")
        if not equals or not name.strip() or not text.strip():
            raise Error(f"{flag} takes name=value, but got '{word}'")
        yield name.strip(), text


def assignments(words: Sequence[str], flag: str) -> dict[str, Any]:
    return {name: value_of(text) for name, text in _pairs(words, flag)}


def names_in(text: str | None) -> list[str]:
    """A comma inside brackets is part of an element's name."""
    return [name.strip() for name in re.findall(r"(?:\[[^\]]*\]|[^,])+", text or "") if name.strip()]


def is_model(path: str) -> bool:
    return path.lower().endswith(".ppl")


def data_of(args: argparse.Namespace) -> Data:
    form = {name: getattr(args, name) for name in ("sheet", "header", "delimiter", "decimal", "encoding", "missing")}
    if form["delimiter"] in ("tab", "\\t"):
        form["delimiter"] = "\t"
    files = read_data([path for path in args.data if not is_model(path)], **form)
    columns: dict[str, Any] = {}
    for name, text in _pairs(args.column, "--column"):
        several = "," in text and text not in files
        columns[name] = [h for h in next(csv.reader([" ".join(text.splitlines())])) if h.strip()] if several else text
    return read_data([read_data(files, columns), assignments(args.set, "--set")])


def models_of(args: argparse.Namespace, several: bool = False) -> list[ppl.Model]:
    others = [path for path in args.data if is_model(path)]
    if args.model.lower().endswith((".csv", ".tsv", ".json", ".xlsx", ".parquet", ".npz", ".nc")):
        raise Error(f"{args.model} is not a model", hint="The model comes first, then its data.")
    if others and not several:
        raise Error(f"this command takes one model, but got {args.model} and {others[0]}")
    models = [ppl.load(path) for path in [args.model, *others]]
    _check_used(args, [*models, *(each for each in proposals_of(args) if isinstance(each, ppl.Model))])
    return models


def proposals_of(args: argparse.Namespace) -> list[ppl.Model | str]:
    """A bare word, such as "adaptive", is the method's to judge."""
    return [word if word.isidentifier() else ppl.load(word) for word in getattr(args, "proposal", ())]


def declared(model: Any) -> Mapping[str, bool]:
    """Each input of a model, and each name in the shape of one, with whether the data must have it."""
    names: dict[str, bool] = {}
    for node in model._tree.find_data("declaration"):
        name, _, sizes, _, default = node.children
        for size in [] if sizes is None else sizes.find_data("name"):
            names.setdefault(str(size.children[0]), False)
        names[str(name)] = default is None
    return names


def _check_used(args: argparse.Namespace, models: Sequence[ppl.Model]) -> None:
    """A misspelt --set would leave a default in force."""
    known = {name for model in models for name in declared(model)}
    for flag, words in (("--set", args.set), ("--column", args.column)):
        for name, _ in _pairs(words, flag):
            if name not in known:
                hint = did_you_mean(name, known, f"Its inputs are: {', '.join(sorted(known)) or 'none'}.")
                latents = " To hold a latent, use --given." * (flag == "--set")
                raise Error(f"{flag} names {name}, but the model declares no such data", hint=f"{hint}{latents}")
