"""Random models: a few in every run, and many under the `long` marker. Both are seeded."""

import pytest
from hypothesis import HealthCheck, Phase, assume, given, settings
from hypothesis import strategies as st

from tests.random_models import properties, wild
from tests.random_models.generate import case

pytestmark = pytest.mark.filterwarnings("ignore:The recursion limit")
FORMS = st.sampled_from(["loops", "arrays"])
# Hypothesis's own choices favour the simplest, and so give few kinds of model. They serve here as seeds.
RANDOM = st.randoms(use_true_random=True)
CHAINS = ["auto", "gibbs", "mh", "slice", "mala", "hmc", "nuts", "rjmcmc"]


def cases(**options):
    return RANDOM.map(lambda random: case(random, **options))


def examples(quick, long):
    """Makes a test of a function that gives a hypothesis test."""

    def decorate(make):
        @pytest.mark.parametrize("count", [quick, pytest.param(long, marks=pytest.mark.long)])
        def test(count):
            options = {"deadline": None, "database": None, "derandomize": True, "phases": [Phase.generate]}
            settings(max_examples=count, suppress_health_check=list(HealthCheck), **options)(make())()

        return test

    return decorate


@examples(5, 400)
def test_every_form_has_one_density_and_gradient():
    return given(cases(), FORMS)(lambda case, form: properties.densities_agree(case, form))


@examples(4, 300)
def test_each_conditional_is_proportional_to_the_joint():
    @given(cases(rows=(1, 2, 3, 5)), FORMS)
    def check(case, form):
        assume(properties.conditionals_follow_the_joint(case, form))

    return check


@examples(2, 100)
def test_each_rewrite_keeps_the_target():
    @given(cases(rows=(2, 4, 20)), FORMS)
    def check(case, form):
        assume(properties.rewrites_keep_the_target(case, form))

    return check


@examples(1, 100)
def test_every_method_agrees_with_enumeration():
    @given(cases(rows=(1, 2, 3), finite=True), FORMS)
    def check(case, form):
        model = properties.compiled(case, form)
        assume(exact := properties.enumerated(model))
        methods = [*CHAINS, "is", "rejection", "smc", "pmmh", "pgibbs"]
        results = {method: properties.method_agrees(model, exact[0], method) for method in methods}
        assume(results["auto"] is not None)
        for post in (results["is"], results["smc"]):
            assert post is None or post.log_evidence == pytest.approx(exact[1], abs=0.25)

    return check


@examples(1, 100)
def test_chains_agree_with_likelihood_weighting():
    @given(cases(rows=(1, 2, 3)), FORMS, st.sampled_from([*CHAINS[2:], "smc"]))
    def check(case, form, third):
        model = properties.compiled(case, form)
        assume(moments := properties.weighted_from_the_prior(model))
        results = [properties.method_agrees(model, moments, method) for method in ("auto", "gibbs", third)]
        assume(results[0] is not None)

    return check


@examples(60, 5000)
def test_any_text_gives_a_result_or_an_error():
    @given(st.one_of(RANDOM.map(wild.nonsense), RANDOM.map(wild.damaged), st.text(max_size=40)))
    def check(text):
        wild.run(text)

    return check
