"""Texts that are mostly mistakes: sentences of the grammar with no regard for sense, and models with typing errors."""

import re
import warnings

import numpy as np

import ppl
from ppl.distributions import FAMILIES
from ppl.graph.functions import FUNCTIONS
from tests.random_models.generate import Writer

DATA = {"x": [0.5, -1.0, 2.0], "g": [0, 1, 1], "X": np.ones((3, 2)), "gap": [1, None, 0], "none": []}
PREAMBLE = """data x: real[N]
data g: int[N]
data X: real[N, K]
data gap: int[N]
data none: real[E]
def f(u):
    return 2 * u
gap ~ Poisson(1)
a ~ Normal(0, 1)
k ~ DiscreteUniform(0, 2)
v[:N] ~ Gamma(2, 1)
"""
ATOMS = "a a k k v v x g X N K gap 0 1 1 2 -1 0.5 none inf 1e308 9007199254740993 True f eye(2) v[:k]"
FORMS = [
    *[f"(E {sign} E)" for sign in ["+", "-", "*", "/", "//", "%", "**", "@", "<", "==", "and", "or"]],
    *["-E", "(not E)", "(E if E else E)", "[E]", "[E, E]", "E.T", "[E * j for j in range(E)]", "logpdf(D, E)"],
    *["sum(E[j] for j in range(E))", "E[E]", "E[E, E]", "E[E:E]", "E[:E]", "E[::E]", "E[:, None]", "f(E)"],
    *["F(E)"] * 12,
    *["F(E, E)", "F(E, E)", "F(E, axis=E)", "F([E, E])", "where(E, E, E)"],
]
BUILT = ["Truncated(D, E, E)", "Truncated(D, upper=E)", "Censored(D, lower=E)", "Mixture([0.5, 0.5], D)", "Ordered(D)"]
BUILT += ["Mixture(E, [D, D])", "Transformed(D, F)", "Transformed([D, D], f)", "(D if E else D)"]
STATEMENTS = ["T ~ D"] * 3 + ["T = E"] * 2 + ["factor E"] * 4 + ["require E", "data z: real[E] = E"]
STATEMENTS += ["for i in range(E):\n S", "for i in range(N):\n y[i] = E * i", "if E:\n S", "if E:\n S\nelse:\n S"]
TARGETS = ["y", "y", "y", "z", "y[E]", "y[:E]", "y[E:E]", "y[:E, :E]", "x", "g", "X[:, E]"]


def nonsense(random):
    def family():
        name = random.choice([name for name in FAMILIES if "__init__" not in vars(FAMILIES[name])])
        return f"{name}({', '.join('E' * len(FAMILIES[name].PARAMETERS))})"

    def expand(text, depth):
        choices = {
            "E": lambda: expand(random.choice(FORMS), depth - 1) if random.random() < depth / 4 else atom(),
            "D": lambda: expand(random.choice(BUILT) if random.random() < depth / 6 else family(), depth - 1),
            "S": lambda: expand(random.choice(STATEMENTS[:10]), depth),
            "T": lambda: expand(random.choice(TARGETS), 1),
            "F": lambda: random.choice(list(FUNCTIONS)),
        }
        return re.sub(r"(?<!\.)\b[EDSTF]\b", lambda match: choices[match.group()](), text)

    def atom():
        return random.choice(ATOMS.split())

    return PREAMBLE + "\n".join(expand(random.choice(STATEMENTS), 3) for _ in range(random.choice([1, 1, 2])))


def damaged(random):
    text = re.sub(r"data v.*\n", "", random.choice(Writer(random).model()[:2]))
    words = re.findall(r"\w+|\n *|\S| ", text)
    for _ in range(random.randint(1, 2)):
        place = random.randrange(len(words))
        words[place] = random.choice(["", random.choice(words), words[place] * 2, random.choice("\t\r\0\\#\u2212é{)")])
    return "".join(words)


def run(text):
    """Whether the text is a model that runs. Any exception but `ppl.Error` passes through."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ppl.InferenceWarning)
            compiled = ppl.compile(ppl.parse(text), DATA)
        program = compiled._program
        state = program.blank_state()
        program.gradient[0].bind(state)()
        program.check(state[None])
        for name in program.graph.outputs:
            program.values(name, state[None])
        ppl.simulate(compiled, draws=2, seed=1)
    except ppl.Error as error:
        assert str(error)
        return False
    return True
