"""The report of `evaluate`: the traffic on the right edge, the paper's figures and the errors."""

from __future__ import annotations

import base64
from typing import TYPE_CHECKING

from choicerank_spark import plots
from choicerank_spark.display import formatting, wording
from choicerank_spark.display.formatting import Chapter, Section, as_html, html_section
from choicerank_spark.display.report import plain_words
from choicerank_spark.errors import amount
from choicerank_spark.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STATISTICS = {
    "mean": "Mean",
    "p05": "5%",
    "p25": "25%",
    "median": "Median",
    "p75": "75%",
    "p95": "95%",
}


def page(summary: Summary) -> str:
    """Return the report of an evaluation, as the text of one HTML file."""
    scored, right = summary["scored"], summary["common_part"]
    lead = Section(
        f"ChoiceRank put {right['choicerank']:.1%} of the traffic on the right edge, and an even "
        f"split {right['uniform']:.1%}. Each method's estimate was compared with the true counts.",
        ["Method", "Traffic on the right edge"],
        [[plots.METHODS[method][0], f"{x:.1%}"] for method, x in right.items()],
    )
    errors = Section(
        f"These are the errors of the estimated shares at {scored['sources']:,} sources with two "
        f"or more edges, weighted by their {amount(scored['departures'])} departures. Lower is "
        "better."
    )
    parts = [
        html_section(lead),
        html_section(Section(plain_words.origin(summary))),
        as_html([Chapter("Errors by method", [errors])]),
    ]
    if plots.available():
        boxes = "Boxes span the quartiles, whiskers the 5th to 95th percentile; dots are means."
        parts += [
            html_section(Section(boxes)),
            _image(plots.errors(summary), "Box plots of both errors by method"),
            as_html([Chapter("KL divergence by out-degree", [])]),
            _image(plots.kl_by_degree(summary), "Mean KL divergence against out-degree"),
        ]
    chapters = []
    for error, title in plots.ERRORS.items():
        rows = [
            [plots.METHODS[method][0], *(f"{scores[error][k]:.4f}" for k in _STATISTICS)]
            for method, scores in summary["metrics"].items()
        ]
        chapters.append(Chapter(title, [Section("", ["Method", *_STATISTICS.values()], rows)]))
    chapters += [
        Chapter("Loads", list(wording.load_errors(summary))),
        Chapter("Ranges", list(wording.coverage(summary))),
        Chapter("Left out", list(wording.left_out_of_scores(summary))),
        Chapter("Warnings", [Section(text) for text in summary["warnings"]]),
    ]
    parts.append(as_html(chapter for chapter in chapters if chapter.sections))
    return formatting.document("ChoiceRank against true counts", parts)


def _image(figure: Figure, description: str) -> str:
    data = base64.b64encode(plots.png(figure)).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{data}">'
