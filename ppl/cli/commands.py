"""What each command does. Each returns its exit status, or None for success."""

import argparse
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

import ppl
from ppl.cli import outputs
from ppl.cli.inputs import assignments, data_of, declared, is_model, models_of, names_in, proposals_of
from ppl.data.text import printable
from ppl.errors import Error, did_you_mean, notice
from ppl.results.files import write_text

FAILED, INTERRUPTED = 1, 130
_SAMPLING = ("method", "draws", "warmup", "chains", "thin", "particles", "workers", "seed")


def _stated(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Keywords from the flags that were given, so that every default lives in one place."""
    keywords = {name: getattr(args, name) for name in names if getattr(args, name) is not None}
    for name in ("given", "init"):
        if getattr(args, name, None):
            keywords[name] = assignments(getattr(args, name), f"--{name}")
    for name in ("keep", "over"):
        if getattr(args, name, None) is not None:
            keywords[name] = names_in(getattr(args, name))
    if getattr(args, "proposal", None):
        proposals = proposals_of(args)
        keywords["proposal"] = proposals if len(proposals) > 1 else proposals[0]
    if hasattr(args, "quiet"):
        keywords["progress"] = not (args.quiet or args.json)
    return keywords | args.options


def _flag(option: str) -> str:
    return "--" + option.replace("_", "-")


@contextmanager
def _about_flags(args: argparse.Namespace) -> Iterator[None]:
    """An option that the method lacks may be a misspelt flag of the command."""
    try:
        yield
    except Error as error:
        for name in args.options:
            if f"no option '{name}'" in error.message:
                near = re.fullmatch(r"Did you mean '(\w+)'\?", error.hint or "")
                error.message = error.message.replace(f"'{name}'", _flag(name))
                error.hint = did_you_mean(name, [*args.flags, *([_flag(near[1])] if near else [])], error.hint)
        raise


def run(args: argparse.Namespace) -> int | None:
    outputs.check_targets(args, [args.model, *args.data])
    models, data = models_of(args, several=True), data_of(args)
    keywords = _stated(args, *_SAMPLING, "target_ess", "checkpoint")
    with _about_flags(args):
        post = ppl.infer(models if len(models) > 1 else models[0], data, **keywords)
    outputs.deliver(post, args)
    return INTERRUPTED if getattr(post, "partial", False) else None


def explain(args: argparse.Namespace) -> None:
    compiled = ppl.compile(models_of(args)[0], data_of(args), **_stated(args))
    for message in compiled._program.graph.warnings:
        notice(printable(message))  # the output may be LaTeX or dot
    outputs.show(compiled.explain(args.format))


def summary(args: argparse.Namespace) -> None:
    if is_model(args.file):
        raise Error(f"{args.file} is a model, not a result", hint="Save one with `ppl run ... --out FILE.nc`.")
    outputs.check_targets(args, [args.file])
    outputs.deliver(ppl.read(args.file), args)


def simulate(args: argparse.Namespace) -> None:
    if (args.out or "").lower().endswith(".json") and args.draws != 1:
        raise Error("a .json file holds one simulated data set", hint="Add --draws 1, or save many as .nc or .csv.")
    outputs.check_targets(args, [args.model, *args.data], (*outputs.DRAW_FORMATS, ".json"))
    outputs.deliver(ppl.simulate(models_of(args)[0], data_of(args), **_stated(args, "draws", "seed")), args)


def optimize(args: argparse.Namespace) -> None:
    outputs.check_target("--out", args.out, (".csv", ".json"), [args.model, *args.data])
    with _about_flags(args):
        best = ppl.optimize(models_of(args)[0], data_of(args), **_stated(args, "method", "seed"))
    if args.out and Path(args.out).suffix.lower() == ".json":
        write_text(args.out, [outputs.as_json(best.to_dict()), "\n"])
    elif args.out:
        table = best.summary()
        write_text(args.out, [outputs.as_csv([["name", *table.columns], *table.itertuples()])])
    outputs.show(outputs.as_json(best.to_dict()) if args.json else best)


def calibrate(args: argparse.Namespace) -> int | None:
    outputs.check_target("--plot", args.plot, (".png", ".pdf", ".svg"), [])
    if args.plot:
        from ppl.results.plots.style import require_matplotlib

        require_matplotlib()
    with _about_flags(args):
        found = ppl.calibrate(models_of(args)[0], data_of(args), **_stated(args, *_SAMPLING, "replications"))
    outputs.show(outputs.as_json(found.to_dict()) if args.json else found)
    if args.plot:
        from ppl.results.plots.style import save

        save(found.plot(), args.plot)
    return None if found.passed else FAILED


def _shape(shape: tuple[int, ...]) -> str:
    return f"[{', '.join(map(str, shape))}]" if shape else ""


def _facts(program: Any) -> dict[str, Any]:
    graph, observed = program.graph, {site.name for site in program.graph.sites if site.observed}
    latents = {name: v for name, v in graph.latents.items() if not v.imputed}
    return {
        "data": {
            name: {
                "shape": values.shape,
                "observed": name in observed or name in graph.latents,
                "imputed": len(graph.latents[name].slots) if name in graph.latents else 0,
            }
            for name, values in graph.data.items()
        },
        "labels": {size: labels for size, labels in graph.labels.items()},
        "latents": {name: {"shape": v.output.shape, "discrete": v.discrete} for name, v in latents.items()},
    }


def _fact_lines(facts: dict[str, Any], data: dict[str, np.ndarray]) -> Iterator[str]:
    rows = []
    for name, fact in facts["data"].items():
        values = data[name][~np.isnan(data[name])]
        extent = "" if not values.size else f"{values.min():g}" + f" to {values.max():g}" * (values.size > 1)
        imputed = f"; {fact['imputed']:,} missing, to be imputed" * bool(fact["imputed"])
        rows.append(("observed" if fact["observed"] else "data", name + _shape(fact["shape"]), extent + imputed))
    for size, labels in facts["labels"].items():
        rows.append(
            ("labels", f"{size} = {len(labels)}", ", ".join(map(printable, labels[:8])) + ", ..." * (len(labels) > 8))
        )
    for name, fact in facts["latents"].items():
        rows.append(("latent", name + _shape(fact["shape"]), "discrete" if fact["discrete"] else "continuous"))
    width = max((len(name) for _, name, _ in rows), default=0)
    return (f"  {kind:<9} {name:<{width}}  {remark}".rstrip() for kind, name, remark in rows)


def check(args: argparse.Namespace) -> None:
    (model,) = models_of(args)
    needed = [name for name, required in declared(model).items() if required]
    if needed and not (args.data or args.set):
        text = f"{args.model}: syntax, names and calls are right. For the rest, give its data: {', '.join(needed)}."
        outputs.show(outputs.as_json({"checked": "syntax", "needs": needed}) if args.json else text)
        return
    program = ppl.compile(model, data_of(args), **_stated(args))._program
    facts, warnings = _facts(program), program.graph.warnings
    if args.json:
        print(outputs.as_json({"checked": "all", **facts, "warnings": warnings}))
    else:
        verdict = "it can run, but see the warnings below" if warnings else "no mistakes found"
        lines = [f"{args.model}: {verdict}.", *_fact_lines(facts, program.graph.data)]
        outputs.show("\n".join(lines + [f"Warning: {message}" for message in warnings]))
