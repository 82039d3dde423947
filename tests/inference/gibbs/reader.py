"""Reads what `explain` prints as Python, and holds it against the log joint."""

import ast
import itertools
import re

import numpy as np
from scipy import special

import ppl
from ppl.compiler.printing.text import Printer
from ppl.inference.explaining.explain import Explainer

NUMPY = "exp expm1 log log1p sqrt floor minimum maximum where outer transpose diag eye ones zeros arange cumsum inf"
FUNCTIONS = {
    **{name: getattr(ppl, name) for name in ppl.__all__ if name[0].isupper()},
    **{name: getattr(np, name) for name in NUMPY.split()},
    **{name: getattr(np.linalg, name) for name in ("inv", "solve", "cholesky")},
    **{name: getattr(special, name) for name in ("expit", "softmax", "logsumexp")},
    "lgamma": special.gammaln,
    "normal_cdf": special.ndtr,
    "prod": lambda values: np.prod(list(values)),
    "max": lambda values: max(values, default=-np.inf),
    "min": lambda values: min(values, default=np.inf),
    "logpdf": lambda dist, x: dist.logpdf(x),
    "array": np.array,
    "whole": lambda x: x * 1,
    "constant": 0,
}
CONDITIONAL = re.compile(
    r"^  (?:log p\((.*) \| rest\) = |(.*) \| rest ~ )(.*?)(?:  (for .*))?\n(?:  (precision_*) = (.*)\n)?", re.M
)


class _AsArrays(ast.NodeTransformer):
    """In a model a list is an array, and a comparison is 0 or 1."""

    def visit(self, node):
        name = {ast.List: "array", ast.ListComp: "array", ast.Compare: "whole"}.get(type(node))
        node = self.generic_visit(node)
        return ast.Call(ast.Name(name, ast.Load()), [node], []) if name else node


def evaluate(text, names):
    tree = ast.fix_missing_locations(_AsArrays().visit(ast.parse(text, mode="eval")))
    with np.errstate(all="ignore"):
        return eval(compile(tree, text, "eval"), FUNCTIONS | names)


class Reader:
    def __init__(self, compiled):
        self.program = compiled._program
        self.text = re.sub(r"\n +([-+] )", r" \1", "\n".join(Explainer(self.program, Printer).derivation())) + "\n"

    def names(self, vector):
        graph = self.program.graph
        found = {name: values.astype(int) if (values % 1 == 0).all() else values for name, values in graph.data.items()}
        found |= {name: self.program.values(name, vector[None])[0] for name in graph.outputs}
        for name, dims in (graph.data_dims | {name: output.dims for name, output in graph.outputs.items()}).items():
            found |= {size: n for size, n in zip(dims, np.shape(found[name]), strict=True) if size}
        return found

    def log_joint(self, vector):
        return self.program.log_joint.bind(vector.copy())()

    def assert_log_joint_is_right(self, vector):
        printed = evaluate(self.text.splitlines()[0].removeprefix("log joint = "), self.names(vector))
        np.testing.assert_allclose(printed, self.log_joint(vector), rtol=1e-5, atol=1e-4)

    def _instances(self, left, ranges, latent, names):
        """Some values of the free indices, with the entries of the state that the left side then stands for."""
        element = re.search(rf"\b{latent.name}\b(?:\[([^]]*)\])?", left)
        index = element[1].split(", ") if element[1] else []
        spans = {i: range(n) for i, n in zip(index, latent.output.shape, strict=False) if i.isidentifier()}
        spans |= {i: evaluate(span, names) for i, span in re.findall(r"for (\w+) in (range\(.*?\))(?= |$)", ranges)}
        places = np.full(latent.output.shape, -1)
        places.reshape(-1)[latent.positions] = latent.offset + latent.slots
        for values in itertools.product(*spans.values()):
            at = dict(zip(spans, values, strict=True))
            own = np.ravel(evaluate(element[0], names | at | {latent.name: places}))
            if own.max() >= 0:
                yield at, own[own >= 0]

    def assert_conditionals_are_right(self, vector, other):
        """Each changes as the log joint does when its elements take their values in `other`. Returns how many."""
        compared, before = 0, self.names(vector)
        for logged, left, right, ranges, helper, value in CONDITIONAL.findall(self.text):
            latent = self.program.graph.latents[re.search(r"[^\W\d]\w*", logged or left)[0]]
            for at, places in itertools.islice(self._instances(logged or left, ranges, latent, before), 3):
                moved = vector.copy()
                moved[places] = other[places]
                if not np.isfinite(gain := self.log_joint(moved) - self.log_joint(vector)):
                    continue
                logs = []
                for names in (before | at, self.names(moved) | at):
                    names |= {helper: evaluate(value, names)} if helper else {}
                    logs.append(
                        evaluate(right, names) if logged else evaluate(right, names).logpdf(evaluate(left, names))
                    )
                    if power := re.search(r"(.*)\*\*([\d.]+)$", left):
                        logs[-1] += (float(power[2]) - 1) * np.log(evaluate(power[1], names))
                np.testing.assert_allclose(logs[1] - logs[0], gain, rtol=1e-4, atol=1e-3, err_msg=logged or left)
                compared += 1
        return compared
