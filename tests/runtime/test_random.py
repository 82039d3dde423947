import numpy as np
from scipy import stats

from ppl.inference.settings import streams
from ppl.runtime import random
from tests.distributions.draws import assert_follows


def test_normals_in_bulk_are_those_drawn_one_by_one():
    first, second = (streams(np.random.SeedSequence(1))[0] for _ in range(2))
    random.normals(first, bulk := np.empty(1_000_000), len(bulk))
    assert bulk[:3000].tolist() == [random.normal(second) for _ in range(3000)]
    assert_follows(bulk, stats.norm.cdf, False)
    assert_follows(np.abs(bulk[np.abs(bulk) > 3.3]), stats.truncnorm(3.3, np.inf).cdf, False)
