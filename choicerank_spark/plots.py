"""The figures of the reports, as Matplotlib figures for notebooks. Needs the `plot` extra."""

from __future__ import annotations

import importlib.util
import io
from typing import TYPE_CHECKING, cast

from choicerank_spark.errors import SetupError
from choicerank_spark.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from choicerank_spark.options.data import HasSummary, HasTables

__all__ = ["convergence", "errors", "kl_by_degree", "strength_against_traffic"]

METHODS = {
    "choicerank": ("ChoiceRank", "#0072b2"),
    "choicerank_cost": ("ChoiceRank with costs", "#009e73"),
    "choicerank_structure": ("ChoiceRank with structure", "#56b4e9"),
    "choicerank_sample": ("ChoiceRank with a sample", "#d55e00"),
    "choicerank_by": ("ChoiceRank by parts", "#003d61"),
    "choicerank_cost_by": ("With costs, by parts", "#00573f"),
    "choicerank_structure_by": ("With structure, by parts", "#2a7fae"),
    "choicerank_sample_by": ("With a sample, by parts", "#7a3600"),
    "traffic": ("Traffic", "#e69f00"),
    "pagerank": ("PageRank", "#cc79a7"),
    "uniform": ("Uniform", "#7f7f7f"),
}
ERRORS = {"kl": "KL divergence (nats)", "rank_displacement": "Rank displacement"}
MAX_POINTS = 5000


def available() -> bool:
    """Tell whether Matplotlib is installed."""
    return importlib.util.find_spec("matplotlib") is not None


def require() -> None:
    """Fail with the fix unless Matplotlib is installed."""
    if not available():
        raise SetupError("Figures need Matplotlib. Run: pip install matplotlib (the [plot] extra).")


def errors(evaluation: HasSummary | Summary) -> Figure:
    """Draw both errors by method: quartiles, 5th and 95th percentiles, and the mean as a dot."""
    metrics = _summary(evaluation)["metrics"]
    figure, panels = _figure(2)
    for axes, (error, title) in zip(panels, ERRORS.items(), strict=True):
        boxes = [
            {
                "med": x["median"],
                "q1": x["p25"],
                "q3": x["p75"],
                "whislo": x["p05"],
                "whishi": x["p95"],
                "mean": x["mean"],
            }
            for x in (scores[error] for scores in metrics.values())
        ]
        dot = {"marker": "o", "markerfacecolor": "white", "markeredgecolor": "black"}
        drawn = axes.bxp(
            boxes,
            widths=0.6,
            showmeans=True,
            showfliers=False,
            patch_artist=True,
            meanprops=dot,
            medianprops={"color": "black"},
        )
        for box, method in zip(drawn["boxes"], metrics, strict=True):
            box.set_facecolor(METHODS[method][1])
        axes.set_xticklabels(
            [METHODS[method][0].replace("ChoiceRank with ", "with\n") for method in metrics],
            fontsize=9 if len(metrics) < 6 else 7.5,
        )
        axes.set(ylabel=title, ylim=(0, None))
    return figure


def kl_by_degree(evaluation: HasSummary | Summary) -> Figure:
    """Draw each method's mean KL against the sources' out-degree."""
    summary = _summary(evaluation)
    figure, (axes,) = _figure(1)
    bands = summary["kl_by_degree"]
    degrees = [(band["from"] * band["to"]) ** 0.5 for band in bands]
    for method in summary["metrics"]:
        label, colour = METHODS[method]
        axes.plot(
            degrees,
            [band["kl"][method] for band in bands],
            "o-",
            color=colour,
            label=label,
            markersize=4,
        )
    axes.set(xscale="log", xlabel="Out-degree", ylabel="Mean KL divergence (nats)", ylim=(0, None))
    axes.legend(frameon=False)
    return figure


def convergence(model: HasSummary | Summary) -> Figure:
    """Draw the L1 change and the residual of each round."""
    summary = _summary(model)
    figure, (axes,) = _figure(1)
    history = summary["history"]
    for values, label, colour in (
        ([entry["l1_change"] for entry in history], "L1 change", "#0072b2"),
        ([entry["residual"] for entry in history], "Residual", "#e69f00"),
    ):
        rounds = [entry["round"] for entry in history]
        axes.semilogy(rounds, list(map(above_zero, values)), ".-", color=colour, label=label)
    axes.axhline(summary["parameters"]["tol"], color="grey", linestyle=":", label="Tolerance")
    axes.set_xlabel("Round")
    axes.locator_params(axis="x", integer=True)
    axes.legend(frameon=False)
    return figure


def strength_against_traffic(model: HasTables) -> Figure:
    """Draw the nodes' strengths against their arrivals; of a large graph, a sample."""
    figure, (axes,) = _figure(1)
    nodes = model.vertices.where("traffic_in > 0 AND in_degree > 0")
    sample = nodes.selectExpr("traffic_in", "strength", "xxhash64(id) AS lot").orderBy("lot")
    points = sample.take(MAX_POINTS)
    if points:
        size = 14 if len(points) < 1000 else 5
        axes.scatter(
            [p[0] for p in points],
            [p[1] for p in points],
            s=size,
            alpha=0.5,
            color="#0072b2",
            linewidths=0,
        )
        axes.set(xscale="log", yscale="log")
    axes.set(xlabel="Arrivals", ylabel="Strength")
    return figure


def above_zero(value: float | None) -> float:
    """Return a residual as a number that a logarithmic axis can show."""
    return max(value or 0, 1e-17)


def png(figure: Figure) -> bytes:
    """Return a figure as the bytes of a PNG file."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    return buffer.getvalue()


def _summary(result: HasSummary | Summary) -> Summary:
    return cast(Summary, getattr(result, "summary", result))


def _figure(panels: int) -> tuple[Figure, list[Axes]]:
    require()
    # Not through pyplot, which needs a display and keeps every figure alive.
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9.5, 3.8), layout="constrained")
    vars(figure)["_repr_png_"] = lambda: png(figure)  # so that notebooks show it without a backend
    drawn = list(figure.subplots(1, panels, squeeze=False)[0])
    for axes in drawn:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(axis="y", alpha=0.25)
        axes.set_axisbelow(True)
    return figure, drawn
