import pytest

import ppl
from ppl.compiler.forward import without_observed_descendants


@pytest.mark.parametrize(
    ("child", "free"),
    [
        ("Normal(a ** 3, 1)", True),
        ("Normal(log(1 + a * a), 1)", True),
        ("Normal(0, a)", False),
        ("Normal(log(a), 1)", False),
        ("Bernoulli(logit=a ** 0.5)", False),
    ],
)
def test_a_child_that_rules_out_values_of_its_parent_is_evidence(child, free):
    graph = ppl.compile(ppl.parse(f"a ~ Normal(0, 1)\nb ~ {child}"))._program.graph
    assert without_observed_descendants(graph, graph.latents) == ["a", "b"] * free
