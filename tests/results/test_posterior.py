import numpy as np
import pytest

import ppl
from tests.runs import fitted


def test_an_element_is_named_as_in_the_summary():
    post = fitted()
    for statistic in (post.mean, post.sd, post.mcse):
        assert statistic("alpha[b]") == pytest.approx(statistic("alpha")[1])
    assert list(post.summary("alpha[b]", "mu").index) == ["alpha[b]", "mu"]
    np.testing.assert_array_equal(post.to_dataframe("alpha[b]")["alpha[b]"], post["alpha"][..., 1].ravel())
    with pytest.raises(ppl.Error, match="variable's own name, 'alpha'"):
        post["alpha[b]"]
    with pytest.raises(ppl.Error, match=r"no element 'alpha\[z\]'"):
        post.mean("alpha[z]")
