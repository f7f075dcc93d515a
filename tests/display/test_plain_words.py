"""What a report tells a reader who did not run the fit."""

import html
import re
from datetime import date

import pytest

from choicerank_spark import fit_in_memory, show
from choicerank_spark.display.report.plain_words import without_advice
from tests import reference as ref
from tests.platforms.tools import ROOT
from tests.run.by_parts import hours

SITE = ref.visits(ref.planted(1), 3000)


def words_in(report):
    body = report.read_text().split("<h1>")[1].split("<script")[0]
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", body)).split())


@pytest.mark.parametrize(
    ("tables", "options", "said"),
    [
        ((SITE.weights, SITE.views), {}, "are fewer than shown"),
        (SITE.args, {"sample": SITE.counts}, "times as likely as an even split"),
        (SITE.args, {"max_rounds": 2, "accept_unconverged": True}, "stopped before"),
        ((hours().edges(), hours().vertices()), {"by": "hour"}, "6 parts by hour, from 0 to 5"),
    ],
)
def test_no_flag_and_no_jargon(report, tables, options, said):
    (model := fit_in_memory(*tables, **options)).to_report(report)
    words = words_in(report)
    assert said in words
    assert not re.search("--|onverged|local|Log loss|Estimated flows", words)
    shares = r"(\d+\.\d)% of the (?:counted )?arrivals"
    assert len(set(re.findall(shares, " ".join([words, *str(model.look_up()).split()])))) == 1


def test_a_prediction_says_if_no_edge_gained(report):
    model = fit_in_memory([[0, 1], [1, 0]], [5, 5], [5, 5])
    model.predict(remove_edges=[(0, 1)]).to_report(report)
    assert "No edge gained traffic The edges that lost most" in words_in(report)


def test_it_opens_with_the_data_and_the_date(on_duckdb, report):
    site, before = ROOT / "examples" / "site", date.today()
    columns = {"src_column": "Source", "dst_column": "Destination", "id_column": "Page path"}
    options = {"edges_where": "Type=Hyperlink", "url_ids": True, "traffic_column": "Views"}
    model = on_duckdb.fit(site / "pages.csv", site / "crawl.csv", **columns, **options)
    show(model.edges.parent, report=report)
    opening = words_in(report).split("How far to trust this")[0]
    assert opening.startswith("Estimated clicks between 15 pages There are 31,538 clicks on 94")
    assert "from “crawl.csv” and “pages.csv”" in opening and "whose Type is 'Hyperlink'" in opening
    assert any(f"computed on {x.day} {x:%B %Y}." in opening for x in (before, date.today()))


@pytest.mark.parametrize(
    ("message", "kept"),
    [
        (
            "Estimated 5 arrivals. If they had none, pass --missing-traffic zero.",
            "Estimated 5 arrivals.",
        ),
        ("It is 1.5: give --entries-column, or --entry-share (0 if none).", "It is 1.5."),
        ("For some (e.g. 'a') give --x.", ""),
        ("Smaller counts (--traffic-scale) avoid it.", ""),
        ("Left out 'a--b': it is a total.", "Left out 'a--b': it is a total."),
    ],
)
def test_a_message_loses_only_its_advice(message, kept):
    assert without_advice(message) == kept


def test_an_evaluation_opens_with_the_traffic_on_the_right_edge(on_duckdb, tmp_path):
    # An even split puts 50 on each edge, so 70 of the 100 are right.
    truth = ref.write(tmp_path / "t", {"src": ["a", "a"], "dst": ["b", "c"], "count": [20, 80]})
    on_duckdb.evaluate(truth, output=tmp_path / "scores", alpha=1, beta=0)
    assert words_in(tmp_path / "scores" / "report.html").startswith(
        "ChoiceRank against true counts ChoiceRank put 100.0% of the traffic on the right edge, "
        "and an even split 70.0%."
    )
