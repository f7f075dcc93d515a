"""Self-contained HTML reports. Every value is escaped, so that an id stays text."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Sequence
from html import escape
from typing import TYPE_CHECKING

from pyspark.sql import DataFrame

from choicerank_spark import plots
from choicerank_spark.core.notes import Facts
from choicerank_spark.errors import amount
from choicerank_spark.outputs import wording
from choicerank_spark.outputs.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ROWS = 10
_STYLE = """
body{font:15px/1.5 system-ui,sans-serif;color:#222;background:#fff;
  max-width:60rem;margin:2rem auto;padding:0 1rem}
h2{margin:2rem 0 .4rem;font-size:1.2rem} img{max-width:100%} div{overflow-x:auto}
table{border-collapse:collapse;font-variant-numeric:tabular-nums;margin:.6rem 0}
th,td{padding:.2rem .8rem;text-align:right;border-bottom:1px solid #ddd}
th:first-child,td:first-child{text-align:left;padding-left:0;overflow-wrap:anywhere;min-width:11rem}
"""
_STATISTICS = {
    "mean": "Mean",
    "p05": "5%",
    "p25": "25%",
    "median": "Median",
    "p75": "75%",
    "p95": "95%",
}


def evaluation_page(summary: Facts) -> str:
    """Return the paper's two figures and the table of errors."""
    scored = summary["scored"]
    parts = [
        _text(
            f"Errors of the estimated transition probabilities at {scored['sources']:,} sources "
            f"with two or more out-edges, weighted by their {amount(scored['departures'])} "
            "departures. Lower is better."
        )
    ]
    if plots.available():
        parts += [
            _heading("Errors by method"),
            _text("Boxes span the quartiles, whiskers the 5th to 95th percentile; dots are means."),
            _image(plots.errors(summary), "Box plots of both errors by method"),
            _heading("KL divergence by out-degree"),
            _image(plots.kl_by_degree(summary), "Mean KL divergence against out-degree"),
        ]
    for error, title in plots.ERRORS.items():
        rows = (
            [plots.METHODS[method][0], *(f"{scores[error][k]:.4f}" for k in _STATISTICS)]
            for method, scores in summary["metrics"].items()
        )
        parts += [_heading(title), _table(["Method", *_STATISTICS.values()], rows)]
    shared = [[plots.METHODS[k][0], f"{x:.1%}"] for k, x in summary["common_part"].items()]
    parts += _sections("Flows", [(wording.COMMON_PART, ["Method", "Common part"], shared)])
    parts += _sections("Ranges", wording.coverage(summary))
    return _page("ChoiceRank against true counts", [*parts, *map(_text, summary["warnings"])])


def fit_page(model: Result) -> str:
    """Return a fit's convergence, its adjustments and its most telling nodes."""
    summary, sizes = model.summary, model.summary["sizes"]
    changes = [item["message"] for item in summary["adjustments"]] + summary["warnings"]
    nodes = model.vertices.where("in_degree > 0")
    # Arrivals are smoothed by one, as the prior smooths strengths, so that none is 0.
    totals = nodes.selectExpr("sum(strength)", "sum(traffic_in + 1)").collect()[0]
    ratio = f"strength / (traffic_in + 1) * {totals[1] / totals[0]!r}D AS ratio"
    nodes = nodes.selectExpr("id", "strength", "traffic_in", "in_degree", ratio)
    busy = nodes.where(
        nodes.traffic_in >= nodes.selectExpr("percentile_approx(traffic_in, 0.5)").collect()[0][0]
    )
    return _page(
        "ChoiceRank fit",
        [
            _text(
                f"{'Converged' if summary['converged'] else 'NOT converged'} after "
                f"{summary['rounds']} rounds on the {summary['engine']} engine: {sizes['nodes']:,} "
                f"nodes, {sizes['edges']:,} edges and {amount(sizes['departures'])} departures. "
                + wording.missed(summary)
            ),
            *_sections("The sample", wording.learnt(summary)),
            _heading("Convergence"),
            _image(plots.convergence(summary), "L1 change and residual by round"),
            _heading("Adjustments and warnings"),
            *map(_text, changes or ["None: the traffic was used as given."]),
            _heading("Strongest nodes"),
            _nodes(nodes.orderBy(nodes.strength.desc())),
            _heading("Strength against traffic"),
            _text(
                "Traffic also counts how often a node is on offer; strength only how often it is "
                "chosen when it is. The ratio is a node's share of all strength over its share of "
                "all arrivals. The tables cover the busier half of the nodes."
            ),
            _image(plots.strength_against_traffic(model), "Strength against arrivals"),
            _heading("Stronger than their traffic suggests"),
            _nodes(busy.orderBy(busy.ratio.desc())),
            _heading("Weaker than their traffic suggests"),
            _nodes(busy.orderBy("ratio")),
        ],
    )


def _sections(title: str, sections: Iterable[wording.Section]) -> list[str]:
    parts = [
        _text(text) + (_table(header, rows) if rows else "") for text, header, rows in sections
    ]
    return [_heading(title), *parts] if parts else []


def _nodes(ordered: DataFrame) -> str:
    rows = (
        [
            row.id,
            f"{row.strength:.4g}",
            amount(row.traffic_in),
            f"{row.in_degree:,}",
            f"{row.ratio:.3g}",
        ]
        for row in ordered.take(ROWS)
    )
    return _table(["Node", "Strength", "Arrivals", "In-edges", "Ratio"], rows)


def _page(title: str, parts: Iterable[str]) -> str:
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width,initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style><h1>{title}</h1>\n"
        + "\n".join(parts)
        + "</html>\n"
    )


def _heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def _text(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _image(figure: Figure, description: str) -> str:
    data = base64.b64encode(plots.png(figure)).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{data}">'


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    return (
        f"<div><table>{line('th', header)}{''.join(line('td', row) for row in rows)}</table></div>"
    )
