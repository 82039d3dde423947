"""What each command takes, and its help."""

import argparse
from collections.abc import Sequence
from typing import Any, NoReturn

import ppl
from ppl.cli import commands
from ppl.cli.inputs import value_of
from ppl.errors import Error, did_you_mean

_METHODS = """\
methods:
  auto                       the compiler's own plan; works on every model
  nuts, hmc, mala            Markov chains that follow the gradient
  gibbs, slice, mh           Markov chains that need none
  ula, sgld                  unadjusted Langevin: --step-size, --batch-size
  is, rejection              weighted or accepted draws: --proposal; --aim NAME for a rare event
  smc, pmmh, pgibbs          particle methods: --particles
  rjmcmc                     varying dimension, or several models

Any other option of a method is a flag too: --target-accept 0.95.

examples:
  ppl run coal.ppl coal.csv --seed 1
  ppl run coal.ppl coal.csv --method gibbs --set a=3 --out coal.nc --report coal.html
  ppl run line.ppl survey.xlsx --column "y=Weight (kg)" --column X=age,height"""

Parser = argparse.ArgumentParser


class _Parser(Parser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings)

    def error(self, message: str) -> NoReturn:
        raise Error(message, hint=f"See `{self.prog} --help`.")

    @property
    def flags(self) -> list[str]:
        return list(self._option_string_actions)


def _count(text: str) -> int:
    """Also as 1e4 or 10_000."""
    try:
        return int(text)
    except ValueError:
        if isinstance(value := value_of(text), float) and value.is_integer():
            return int(value)
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")


def _model_and_data(parser: Parser) -> None:
    parser.add_argument("model", metavar="MODEL.ppl", help="the model")
    parser.add_argument(
        "data", metavar="DATA", nargs="*", default=[], help="CSV, TSV, JSON, Excel, Parquet or .npz; later files win"
    )
    group = parser.add_argument_group("data")
    pair: dict[str, Any] = {"action": "append", "default": [], "metavar": "NAME=VALUE"}
    group.add_argument("--set", **pair, help="one input, such as a=3 or x=[1,2]; wins over the files")
    group.add_argument("--given", **pair, help="hold a latent at a value")
    pair["metavar"] = "NAME=HEADER"
    group.add_argument("--column", **pair, help="read a name from this column; X=a,b or 'X=week*' makes a matrix")
    group.add_argument("--missing", metavar="WORD", action="append", help="marks a missing value, in place of NA")
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    group.add_argument("--header", metavar="ROW", type=_count, help="the row of the names, counted from 1")
    group.add_argument("--delimiter", metavar="CHAR", help="what stands between cells: a character, or 'tab'")
    group.add_argument("--decimal", metavar="MARK", help="the decimal mark: '.' or ','")
    group.add_argument("--encoding", metavar="NAME", help="of a file that is not Unicode, such as cp1251")


def _seed(group: Any) -> None:
    group.add_argument("--seed", metavar="S", type=_count, help="the same seed gives the same answer")


def _sampling(parser: Parser) -> Any:
    group = parser.add_argument_group("sampling")
    group.add_argument("--method", metavar="M", default="auto", help="the method of inference (default: auto)")
    count: dict[str, Any] = {"metavar": "N", "type": _count}
    group.add_argument("--draws", **count, help="draws to keep; of a Markov chain, from each (default: 1000)")
    group.add_argument("--warmup", **count, help="iterations of adaptation (default: 1000)")
    group.add_argument("--chains", **count, help="Markov chains to run (default: 4)")
    group.add_argument("--thin", **count, help="keep one draw in this many")
    group.add_argument("--particles", **count, help="for smc, pmmh and pgibbs")
    proposal = "MODEL.ppl, 'prior' or 'adaptive'; several make a mixture"
    group.add_argument("--proposal", metavar="P", action="append", default=[], help=proposal)
    group.add_argument("--workers", **count, help="threads to use (default: one for each core)")
    _seed(group)
    return group


def _printing(parser: Parser, quiet: bool = True) -> Any:
    group = parser.add_argument_group("output")
    group.add_argument("--json", action="store_true", help="print JSON alone")
    if quiet:
        group.add_argument("--quiet", "-q", action="store_true", help="show no progress bar")
    return group


def _results(parser: Parser, quiet: bool = True) -> None:
    group = _printing(parser, quiet)
    group.add_argument("--show", metavar="NAMES", help="list only these variables or elements, as in 'mu,beta[0]'")
    group.add_argument("--all", action="store_true", help="list every element of long arrays")
    group.add_argument("--out", "-o", metavar="FILE", help="save the draws: FILE.nc holds all, FILE.csv a row a draw")
    group.add_argument("--report", metavar="FILE.html", help="write one page with the model, the table and plots")


def _run(parser: Parser) -> None:
    _model_and_data(parser)
    group = _sampling(parser)
    group.add_argument("--init", metavar="NAME=VALUE", action="append", default=[], help="a starting value")
    group.add_argument("--keep", metavar="NAMES", help="store only these variables, as in mu,sigma")
    group.add_argument("--target-ess", metavar="N", type=_count, help="go on until every ESS is this large")
    group.add_argument("--checkpoint", metavar="FILE", help="save as it goes; the same command then continues")
    _results(parser)
    parser.epilog = _METHODS


def _explain(parser: Parser) -> None:
    _model_and_data(parser)
    parser.add_argument("--format", choices=["text", "latex", "dot"], default="text", help="default: text")
    parser.epilog = "example:\n  ppl explain coal.ppl coal.csv --format dot | dot -Tpdf > coal.pdf"


def _check(parser: Parser) -> None:
    _model_and_data(parser)
    _printing(parser, quiet=False)


def _summary(parser: Parser) -> None:
    parser.add_argument("file", metavar="FILE.nc", help="a result that --out saved")
    _results(parser, quiet=False)


def _simulate(parser: Parser) -> None:
    _model_and_data(parser)
    group = parser.add_argument_group("sampling")
    group.add_argument("--draws", metavar="N", type=_count, help="default: 1000")
    _seed(group)
    _results(parser, quiet=False)
    parser.epilog = (
        "With --draws 1, --out FILE.json writes a data set that `ppl run` reads.\n\n"
        "example:\n  ppl simulate coal.ppl --set T=100 --draws 1 --seed 1 --out fake.json"
    )


def _optimize(parser: Parser) -> None:
    _model_and_data(parser)
    group = parser.add_argument_group("search")
    methods = "auto, map, anneal or langevin; with --over: mcem, sem, saem, fisher or same"
    group.add_argument("--method", metavar="M", default="auto", help=methods)
    group.add_argument("--over", metavar="NAMES", help="maximise over these latents, and integrate the others out")
    group.add_argument("--init", metavar="NAME=VALUE", action="append", default=[], help="a starting value")
    _seed(group)
    _printing(parser).add_argument("--out", "-o", metavar="FILE", help="save the estimates, as .csv or .json")
    parser.epilog = "Any other option of a method is a flag too: --starts 20."


def _calibrate(parser: Parser) -> None:
    _model_and_data(parser)
    _sampling(parser).add_argument("--replications", metavar="N", type=_count, help="data sets to simulate and fit")
    _printing(parser).add_argument("--plot", metavar="FILE", help="draw the ranks, as .png, .pdf or .svg")
    parser.epilog = "The exit status is 1 if the check fails. Any other option of a method is a flag too."


_COMMANDS = {
    "run": (_run, commands.run, "fit a model and print its posterior"),
    "explain": (_explain, commands.explain, "show the conditionals and the samplers that the compiler derives"),
    "check": (_check, commands.check, "check a model, and its data if given, without fitting it"),
    "summary": (_summary, commands.summary, "print a saved result"),
    "simulate": (_simulate, commands.simulate, "draw from the prior, observed variables included"),
    "optimize": (_optimize, commands.optimize, "find the mode of the posterior, or of a marginal of it"),
    "calibrate": (_calibrate, commands.calibrate, "test a method on data simulated from the model"),
}
_OPEN_ENDED = ("run", "optimize", "calibrate")  # they pass unknown flags to the method


def _method_options(words: Sequence[str], flags: list[str]) -> tuple[list[str], dict[str, Any]]:
    """The words that argparse knows, and the rest as keywords."""
    known, options, left = [], {}, list(words)
    while left and left[0] != "--":
        flag, equals, text = (word := left.pop(0)).partition("=")
        if not flag.startswith("--") or flag in flags:
            known.append(word)
            continue
        name = flag[2:].replace("-", "_")
        if name in ("model", "data", "progress", "executor") or "--" + name.replace("_", "-") in flags:
            hint = "The model and its data files need no flag." if name in ("model", "data") else None
            raise Error(f"unknown flag {flag}", hint=hint or did_you_mean(flag, flags))
        if equals or (left and not left[0].startswith("--") and left[0] not in flags):
            options[name] = value_of(text if equals else left.pop(0))
        else:
            options[name.removeprefix("no_")] = not name.startswith("no_")
    return known + left, options


def _overview() -> Parser:
    listing = "\n".join(f"  {name:<11}{about}" for name, (_, _, about) in _COMMANDS.items())
    parser = _Parser(
        prog="ppl",
        usage="ppl COMMAND ...",
        description=f"Bayesian inference on a model in a .ppl file.\n\ncommands:\n{listing}",
        epilog="Start with `ppl run MODEL.ppl DATA.csv`. `ppl COMMAND --help` lists a command's flags.",
    )
    parser.add_argument("--version", action="version", version=f"ppl {ppl.__version__}")
    return parser


def parse(words: Sequence[str]) -> argparse.Namespace:
    if not words or words[0] == "help":
        words = [*words[1:2], "--help"]
    name, *rest = words
    if name not in _COMMANDS:
        if name.startswith("-"):
            _overview().parse_args([name])
        hint = f"To fit it: ppl run {name}" if name.endswith(".ppl") else did_you_mean(name, _COMMANDS)
        raise Error(f"unknown command '{name}'", hint=hint or f"The commands are: {', '.join(_COMMANDS)}.")
    add_arguments, command, about = _COMMANDS[name]
    files = "FILE.nc" if name == "summary" else "MODEL.ppl [DATA ...]"
    parser = _Parser(
        prog=f"ppl {name}", usage=f"ppl {name} {files} [flags]", description=f"{about[0].upper()}{about[1:]}."
    )
    add_arguments(parser)
    rest, options = _method_options(rest, parser.flags) if name in _OPEN_ENDED else (rest, {})
    args, unknown = parser.parse_known_intermixed_args(rest)
    if unknown:
        hint = did_you_mean(unknown[0], parser.flags, f"See `ppl {name} --help`.")
        raise Error(f"unknown argument {unknown[0]}", hint=hint)
    args.command, args.options, args.flags = command, options, parser.flags
    return args
