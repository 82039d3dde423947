import pytest
from scipy import stats

import ppl


@pytest.mark.parametrize("k", [0, 2, 4])
def test_a_defined_slice_may_start_at_a_latent(k):
    text = "data y: real[4]\nk ~ DiscreteUniform(0, 4)\nm[:k] = 1\nm[k:4] = 3\ny ~ Normal(m, 1)"
    y = [0.5, 1.0, 2.0, 4.0]
    exact = stats.norm.logpdf(y, [1] * k + [3] * (4 - k)).sum() + stats.randint.logpmf(k, 0, 5)
    assert ppl.compile(ppl.parse(text), {"y": y}).log_joint({"k": k}) == pytest.approx(exact)
