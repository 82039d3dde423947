"""Models that are valid, but probably not what was meant."""

import warnings

import pytest

import ppl

XY = {"x": [0.0, 1.0, 2.0], "y": [1.0, 2.0, 3.0]}


def quiet(model, data):
    with warnings.catch_warnings(action="error"):
        return ppl.compile(model, data)


def test_the_result_keeps_the_warning_of_a_forgotten_argument():
    @ppl.model
    def forgot(x):
        ppl.sample("y", ppl.Normal(ppl.sample("a", ppl.Normal(0, 1)) + x, 1))

    with pytest.warns(ppl.InferenceWarning, match="make y an argument") as caught:
        post = ppl.infer(forgot, XY, "gibbs", seed=1)
    for messages in (post.warnings, ppl.extend(post, 10).warnings, [str(w.message) for w in caught]):
        assert sum("y is a latent" in message for message in messages) == 1


def test_a_forgotten_data_line_is_seen_whatever_the_parameters():
    with pytest.warns(ppl.InferenceWarning, match="declare `data y"):
        ppl.compile(ppl.parse("data x: real[N]\na ~ Normal(1, 1)\ny ~ Poisson(a + x)"), XY)


def test_sampling_the_name_of_an_argument_observes_it():
    @ppl.model
    def by_name(x, y):
        ppl.sample("y", ppl.Normal(ppl.sample("a", ppl.Normal(0, 1)) + x, 1))

    assert quiet(by_name, XY).grad({"a": 0.0}) == {"a": pytest.approx(3)}


def test_data_that_are_never_used():
    @ppl.model
    def unobserved(x, y):
        y = ppl.Normal(ppl.sample("a", ppl.Normal(0, 1)) + x, 1)  # noqa: F841

    @ppl.model
    def null(x, y):
        ppl.observe(y, ppl.Normal(ppl.sample("a", ppl.Normal(0, 1)), 1))

    with pytest.warns(ppl.InferenceWarning, match="takes y but never uses"):
        ppl.compile(unobserved, XY)
    quiet(null, XY)
    quiet(ppl.parse("data x: real[N]\na ~ Normal(x, 1)"), XY)


TWO_LABELS = "data s: label[N] of P\ndata q: label[N] of I\ndata w: real[P]\na[:P] ~ Normal(0, 1)\nb = 2 * a\n"
ANSWERS = {"s": ["ann", "bo", "bo"], "q": ["q2", "q1", "q2"], "w": [1.0, 2.0]}


@pytest.mark.parametrize("name", ["a", "b", "w"])
def test_an_index_of_other_labels(name):
    model = ppl.parse(f"{TWO_LABELS}factor {name}[q]")
    with pytest.warns(ppl.InferenceWarning, match=f"Line 6: {name} has .* each label of s, but is indexed by q"):
        ppl.compile(model, ANSWERS)
    quiet(model, ANSWERS | {"q": ["bo", "ann", "ann"]})
    quiet(ppl.parse(f"{TWO_LABELS}factor {name}[s]"), ANSWERS)


def test_one_axis_indexed_by_two_sets_of_labels_in_python():
    @ppl.model
    def league(home, away):
        skill = ppl.sample("skill", ppl.Normal(0, 1), shape=3)
        ppl.factor(skill[home] - skill[away])

    with pytest.warns(ppl.InferenceWarning, match="each label of home, but is indexed by away"):
        ppl.compile(league, {"home": ["a", "b", "c"], "away": ["b", "c", "b"]})
    quiet(league, {"home": ["a", "b", "c"], "away": ["b", "c", "a"]})


@pytest.mark.parametrize("likelihood", ["y ~ Normal({}, se)", "y ~ Normal({}, 1)", "factor -(y - {}) ** 2"])
def test_labels_paired_with_rows_in_another_order(likelihood):
    text = "data study: label[N] of K\ndata y: real[N]\ndata se: real[N]\ntheta[:K] ~ Normal(0, 1)\n"
    data = {"study": ["b", "c", "a"], "y": [1, 2, 3], "se": [1, 1, 1]}
    with pytest.warns(ppl.InferenceWarning, match=r"size K.*size N.*x\[study\]"):
        ppl.compile(ppl.parse(text + likelihood.format("theta")), data)
    quiet(ppl.parse(text + likelihood.format("theta")), data | {"study": ["a", "b", "c"]})
    quiet(ppl.parse(text + likelihood.format("theta[study]")), data)
