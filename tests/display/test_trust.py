"""What a run says of its own answer."""

import re

import numpy as np
import pandas as pd
import pytest

from choicerank_spark import fit_in_memory
from choicerank_spark.display import wording
from tests import reference as ref
from tests.platforms.tools import ROOT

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


def table(first_heading, second_heading):
    """Return the leading number of each cell of a table of measured errors, by row and heading."""
    text = (ROOT / "docs" / "reference" / "accuracy.md").read_text()
    start = text.index(f"| {first_heading} | {second_heading} |")
    lines = text[start:].split("\n\n")[0].splitlines()
    headings, _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    numbers = ([re.match(r"[\d.]*", cell)[0] or "nan" for cell in row[1:]] for row in rows)
    return pd.DataFrame(numbers, [row[0] for row in rows], headings[1:]).astype(float)


def test_the_figures_that_are_quoted_follow_from_the_measurements():
    def span(percentages):
        return f"{percentages.min():.0f} to {percentages.max():.0f}%"

    def fall(before, after):
        return 100 * (1 - after / before)

    flows, learning = table("Data", "An even split"), table("Data", "Paper | `--structure`")
    views, distances = table("Given", "Mean KL")["Mean KL"], table("Data", "Mean cost")
    counted = views["`--entries-column entries --exits-column exits`"]
    derived = {
        "common_part": span(flows["ChoiceRank"]),
        "uniform_common_part": span(flows["An even split"]),
        "entries": f"{fall(views['`--traffic-column views`'], counted):.0f}%",
        "distances": f"{fall(distances['KL without'], distances['KL with']).mean():.0f}%",
        "structure": span(fall(learning["Paper"], learning["`--structure`"])),
        "sample": span(fall(learning["Paper"], learning["`--sample`"])),
    }
    assert derived == wording.MEASURED
    assert len(flows) == len(learning) == 6
    readme = (ROOT / "README.md").read_text()
    assert [figure for figure in derived.values() if figure not in readme] == []
