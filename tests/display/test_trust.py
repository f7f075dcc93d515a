"""What a run says of its own answer."""

import numpy as np
import pytest

from choicerank_spark import fit_in_memory
from tests import reference as ref

SITE = ref.visits(ref.planted(1), 3000)
TRIPS = ref.planted(1, nodes=100, density=0.9)
COSTS = np.random.default_rng(0).random(TRIPS.weights.shape) + 0.1
VIEWS = SITE.weights, SITE.views


def said(tables, **options):
    return " ".join(str(fit_in_memory(*tables, **options).look_up()).split())


@pytest.mark.parametrize(
    ("tables", "options", "advice"),
    [
        (VIEWS, {}, "--entries-column"),
        (VIEWS, {"entry_share": 0.3, "structure": True}, "--entries-column"),
        (VIEWS, {"entry_share": 0}, "Add --structure"),
        (VIEWS, {"entries": SITE.entries}, "Add --structure"),
        (SITE.args, {"structure": True}, "with --sample"),
        (TRIPS.args, {}, "--mean-cost"),
        (TRIPS.args, {"cost": COSTS, "cost_decay": 1}, "with --sample"),
        (SITE.args, {"sample": ref.thin(SITE.counts, 0.003)}, "a larger --sample"),
        (SITE.args, {"max_rounds": 2, "accept_unconverged": True}, "--max-rounds"),
    ],
)
def test_one_thing_to_improve(tables, options, advice):
    assert advice in said(tables, **options).split("To improve it")[1]


def test_only_a_sample_tests_the_answer():
    assert "Nothing here tests" in said(SITE.args)
    assert "upper bounds" in said(VIEWS)
    text = said(SITE.args, sample=SITE.counts)
    assert "To improve it" not in text
    # A fifth of these very counts is held out, so the gain is near that of the true shares.
    gain = np.exp(ref.kl(SITE, ref.shares(SITE.weights, 1)))
    assert float(text.split("the edges taken ")[1].split()[0]) == pytest.approx(gain, rel=0.05)
