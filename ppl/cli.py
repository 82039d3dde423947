"""The command line."""

import argparse
import json
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import ppl


def _assignments(pairs: Sequence[str], flag: str) -> dict[str, Any]:
    values = {}
    for pair in pairs:
        name, equals, text = pair.partition("=")
        if not equals or not name.strip():
            raise ppl.Error(f"{flag} takes name=value, but got '{pair}'")
        try:
            values[name.strip()] = json.loads(text)
        except ValueError:
            values[name.strip()] = text
    return values


def _add_model_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL.ppl")
    parser.add_argument("data", metavar="DATA", nargs="*", help="data files, merged in order")
    parser.add_argument(
        "--set", metavar="NAME=VALUE", action="append", default=[], help="one input, as JSON; overrides the files"
    )
    parser.add_argument("--given", metavar="NAME=VALUE", action="append", default=[], help="hold a latent at a value")


def _inputs(args: argparse.Namespace) -> dict[str, Any]:
    data = [*args.data, _assignments(args.set, "--set")]
    return {"model": ppl.load(args.model), "data": data, "given": _assignments(args.given, "--given")}


def _run(args: argparse.Namespace) -> None:
    settings = {name: getattr(args, name) for name in ("method", "draws", "warmup", "chains", "thin", "seed")}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ppl.InferenceWarning)  # the summary shows them
        post = ppl.infer(
            **{**_inputs(args), **settings, "progress": not args.json, **_assignments(args.option, "--option")}
        )
    if args.json:
        print(
            json.dumps({"method": post.method, "summary": post._table().to_dict(), "warnings": post.warnings}, indent=1)
        )
    else:
        print(post._text(None) if args.all else post)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="ppl", description="Bayesian inference on a model in a .ppl file.")
    parser.add_argument("--version", action="version", version=f"ppl {ppl.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    run = commands.add_parser("run", help="fit a model and print its posterior")
    _add_model_arguments(run)
    run.add_argument("--method", default="auto", help="the method of inference (default: auto)")
    run.add_argument("--draws", type=int, help="draws to keep from each chain (default: 1000)")
    run.add_argument("--warmup", type=int, help="iterations of adaptation (default: 1000)")
    run.add_argument("--chains", type=int, help="default: 4")
    run.add_argument("--thin", type=int, default=1, help="keep one draw in this many")
    run.add_argument("--seed", type=int, help="the same seed gives the same draws")
    run.add_argument("--option", metavar="NAME=VALUE", action="append", default=[], help="an option of the method")
    run.add_argument("--all", action="store_true", help="list every element of long arrays")
    run.add_argument("--json", action="store_true", help="print the summary as JSON alone")
    run.set_defaults(command=_run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    try:
        args.command(args)
        sys.stdout.flush()
    except ppl.Error as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # as with `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
