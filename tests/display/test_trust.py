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
        (TRIPS.args, {}, "a latitude and a longitude"),
        (TRIPS.args, {"cost": COSTS}, "--mean-cost"),
        ((TRIPS.weights * COSTS, *TRIPS.args[1:]), {}, "with --sample"),
        (TRIPS.args, {"cost": COSTS, "cost_decay": 1}, "with --sample"),
        (SITE.args, {"sample": ref.thin(SITE.counts, 0.003)}, "a larger --sample"),
        (SITE.args, {"max_rounds": 2, "accept_unconverged": True}, "--max-rounds"),
    ],
)
def test_one_thing_to_improve(tables, options, advice):
    assert advice in said(tables, **options).split("To improve it")[1]


PAIRS = 1 - np.eye(100), *TRIPS.args[1:]
STOPS = pd.DataFrame({"id": list("abc"), "seq": [1, 2, 3], "ons": [5, 2, 0], "offs": [0, 3, 4]})


@pytest.mark.parametrize(
    ("tables", "options", "kind"),
    [
        (SITE.args, {}, "links"),
        (SITE.args, {"structure": True}, "structure"),
        (PAIRS, {}, "all_pairs"),
        (PAIRS, {"cost": COSTS, "cost_decay": 0}, "all_pairs"),
        (PAIRS, {"cost": COSTS}, "distances"),
        ((None, STOPS), {"all_pairs": True}, "route"),
        (VIEWS, {}, None),
        (TRIPS.args, {"cost": COSTS}, None),
        ((PAIRS[0] * COSTS, *PAIRS[1:]), {}, None),
    ],
)
def test_accuracy_is_quoted_only_from_like_fits(tables, options, kind):
    pattern = r"On (.*) a fit like this one put (.*) of the traffic .* an even split (.*?%)"
    quoted = re.search(pattern, said(tables, **options))
    assert (quoted and quoted.groups()) == wording.COMMON_PARTS.get(kind)


def test_the_ending_and_the_reports_first_screen_say_how_much_traffic_was_changed(tmp_path):
    links = pd.DataFrame({"src": list("abbc"), "dst": list("bacb")})
    counts = pd.DataFrame({"id": list("abcd"), "traffic_in": [10, 20, 10, 20]})
    model = fit_in_memory(links, counts.assign(traffic_out=counts.traffic_in))
    sentence = "Of the traffic that was given, 33% was set aside"
    assert model.summary["warnings"][0].startswith(sentence)
    assert f"Warning: {sentence}" in str(model.look_up())
    model.to_report(tmp_path / "report.html")
    assert sentence in (tmp_path / "report.html").read_text().split("<noscript>")[0]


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
    text = (ROOT / "docs" / "accuracy.md").read_text()
    start = text.index(f"| {first_heading} | {second_heading} |")
    lines = text[start:].split("\n\n")[0].splitlines()
    headings, _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    numbers = ([re.match(r"[\d.]*", cell)[0] or "nan" for cell in row[1:]] for row in rows)
    return pd.DataFrame(numbers, [row[0] for row in rows], headings[1:]).astype(float)


def test_the_errors_that_are_quoted_for_loads_are_those_measured():
    errors = table("Loads of", "No distance").max()
    for column in ("The default decay", "The true `--mean-cost`"):
        assert f" {errors[column]:.0f}% " in wording.LOAD_ERRORS


def test_the_figures_that_are_quoted_follow_from_the_measurements():
    def span(percentages):
        ends = dict.fromkeys(f"{x:.0f}" for x in (percentages.min(), percentages.max()))
        return " to ".join(ends) + "%"

    def fall(before, after):
        return 100 * (1 - after / before)

    flows, learning = table("Data", "An even split"), table("Data", "Paper")
    views, route = table("Given", "Mean KL")["Mean KL"], table("Route", "An even split")
    pairs, errors = table("All pairs of", "An even split"), table("All pairs of", "No distance")
    counted = views["`--entries-column entries --exits-column exits`"]
    derived = {
        "entries": f"{fall(views['`--traffic-column views`'], counted):.0f}%",
        "distances": span(fall(errors["No distance"], errors["The default decay"])),
        "structure": span(fall(learning["Paper"], learning["`--structure`"])),
        "sample": span(fall(learning["Paper"], learning["`--sample`"])),
    }
    assert derived == wording.MEASURED
    measured = {
        "links": (flows, "ChoiceRank"),
        "structure": (flows, "`--structure`"),
        "all_pairs": (pairs, "No distance"),
        "distances": (pairs.dropna(), "The default decay"),
        "route": (route, "ChoiceRank"),
    }
    for kind, (rows, column) in measured.items():
        data, *figures = wording.COMMON_PARTS[kind]
        assert figures == [span(rows[column]), span(rows["An even split"])]
        assert {1: "one", 3: "three", 5: "five", 6: "six"}[len(rows)] in data
        derived[kind + " in the README"] = " | ".join(figures) if kind != "structure" else ""
    readme = (ROOT / "README.md").read_text()
    assert [figure for figure in derived.values() if figure not in readme] == []
