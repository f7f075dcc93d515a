"""`evaluate`: hide the edge counts, fit on their sums, and score the estimate and the baselines."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import cast

from choicerank_spark import plots
from choicerank_spark.core.accuracy import pagerank
from choicerank_spark.core.notes import Notes, log
from choicerank_spark.core.traffic.adjustments import adjust
from choicerank_spark.display.report import evaluation
from choicerank_spark.engines import transfer
from choicerank_spark.engines.choose import open_engine, require_engine
from choicerank_spark.errors import InputError, MeanOutOfReach
from choicerank_spark.inputs.graph import parts, sample
from choicerank_spark.inputs.graph.checking import Graph, Parts, checked_graph
from choicerank_spark.inputs.graph.node_tables import explaining_repeats
from choicerank_spark.inputs.sources import ids
from choicerank_spark.options.calls import EvaluateCall, with_signature_of
from choicerank_spark.options.data import LOADS, REPORT, HasTables, Path
from choicerank_spark.options.declare import parse_names
from choicerank_spark.options.run_options import EngineOptions
from choicerank_spark.options.settings import Settings
from choicerank_spark.outputs import scores
from choicerank_spark.outputs.result import BaseResult, edges_of, open_tables
from choicerank_spark.outputs.saved_state import KEPT_AREAS
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.expression import col
from choicerank_spark.relations.relation import Relation
from choicerank_spark.relations.thinning import with_thinned
from choicerank_spark.run import truth
from choicerank_spark.run.context import Job, Run
from choicerank_spark.run.fitting import fit_graph
from choicerank_spark.run.parts.part_fitting import with_parts_fitted
from choicerank_spark.run.saved_work import FitRequest
from choicerank_spark.storage.typed_tables import is_path
from choicerank_spark.summary import Summary

# The level of the intervals whose coverage is reported, unless another is asked for.
DEFAULT_COUNT_INTERVAL = 0.9
# The keys of a fit's summary that `fits` has for each method.
FIT_KEYS = (
    "converged",
    "rounds",
    "engine",
    "solver",
    "parameters",
    "costs",
    "traffic_trust",
    "arrivals_missed",
    "structure",
    "sample",
    "count_intervals",
    "parts",
)


@dataclass(frozen=True)
class Evaluation:
    """The scores of an evaluation. Its `summary` is what `summary.json` holds."""

    summary: Summary = field(repr=False)

    @property
    def metrics(self) -> dict[str, dict[str, dict[str, float]]]:
        """Return `[method][kl or rank_displacement][mean, median, p05, p25, p75, p95]`."""
        return dict(self.summary["metrics"])


@with_signature_of(EvaluateCall)
def evaluate(call: EvaluateCall) -> Evaluation:
    """Score ChoiceRank and the paper's baselines against true edge counts.

    Parameters
    ----------
    transitions
        A table of `src`, `dst` and `count`, or what `prepare` returned or wrote.
    vertices
        A table of coordinates, to score a fit that knows distances. If the options name a column
        of traffic, the fit takes its traffic from this table instead.
    model
        What `fit` returned or wrote, to score in place of a new fit, with any loads that it has.
    output
        A folder or `table:<name>` to write the scores to.
    spark
        The session to use, as for `fit`.
    **options
        The flags of `choicerank evaluate`, with underscores. `structure`, `sample`, `sample_share`
        and `by` each add methods to score.
    """
    return job(call).run_in_session(call.spark)


def job(call: EvaluateCall) -> Job[Evaluation]:
    """Check the arguments, and return the work."""
    settings = call.settings()
    if settings.interval:
        raise InputError("evaluate scores the estimate alone: leave out --interval.")
    if _is_sampled(call) or settings.structure or call.by:
        settings = dataclasses.replace(
            settings, count_interval=settings.count_interval or DEFAULT_COUNT_INTERVAL
        )
    inputs = [
        edges_of(call.transitions),
        call.vertices,
        call.model,
        edges_of(call.sample),
        call.network,
    ]
    return Job(call, partial(_evaluate, call, settings), inputs, call.output)


def _evaluate(call: EvaluateCall, settings: Settings, run: Run) -> Evaluation:
    require_engine(run.workspace, call.engine, settings)
    sources = {} if call.vertices is None else {"vertices": call.vertices}
    with explaining_repeats(run.reader, sources, parse_names(call.by)):
        given = truth.read(run, call, settings)
        traffic, split = parts.split_traffic(
            given.traffic, parse_names(call.by), settings, run.reader
        )
        wanted = _methods(run, given.counts, traffic, given.features, settings, call)
    paper = wanted["choicerank"] if given.model is None else wanted.pop("choicerank")
    fits = {}
    estimates = {} if given.model is None else {"choicerank": given.model}
    for method, (graph, own_settings) in wanted.items():
        for name, edges, own_summary in _fits(run, method, graph, split, own_settings, call):
            keys: dict[str, object] = dict(own_summary)
            estimates[name] = edges
            fits[name] = cast(Summary, {key: keys[key] for key in FIT_KEYS if key in keys})
    baselines = _baseline_strengths(run, *paper, call)
    scored = scores.score(given.counts, estimates, baselines, run.backend)
    if links := given.links or _links_of_model(run, call.model):
        flows = estimates | scores.baseline_flows(given.counts, baselines)
        scored["load_error"] = scores.load_errors(given.counts, flows, links, run.backend)
    said: Summary = {"adjustments": run.notes.adjustments, "warnings": run.notes.warnings}
    summary = run.summary("evaluate", {**scored, "fits": fits, **said})
    has_folder = run.output is not None and run.output.work is not None
    if has_folder and not plots.available():
        log.info("The report has no figures: pip install matplotlib (the [plot] extra).")
    run.publish({REPORT: evaluation.page(summary)} if has_folder else {}, summary)
    return Evaluation(summary)


def _methods(
    run: Run,
    counts: Relation,
    traffic: Relation,
    own_features: dict[str, str],
    settings: Settings,
    call: EvaluateCall,
) -> dict[str, tuple[Graph, Settings]]:
    """Return the graph and the settings of each fitted method."""
    plain = dataclasses.replace(
        settings, cost_decay=None, mean_cost=None, log_cost=False, structure=False
    )

    def graph(hidden: Iterable[str], named: dict[str, str] | None = None) -> Graph:
        return checked_graph(traffic, counts.drop("count", *hidden), settings, run.reader, named)

    plain_graph = graph(["cost", *own_features])
    methods = {"choicerank": (plain_graph, plain)}
    if "cost" in counts.columns:
        methods["choicerank_cost"] = graph(own_features), _with_decay(counts, settings)
    if settings.structure:
        methods["choicerank_structure"] = plain_graph, dataclasses.replace(plain, structure=True)
    if _is_sampled(call):
        sampled = _sampled(run, graph([], own_features), counts, call)
        methods["choicerank_sample"] = sampled, dataclasses.replace(settings, mean_cost=None)
    return methods


def _fits(
    run: Run,
    method: str,
    graph: Graph,
    split: Parts | None,
    settings: Settings,
    call: EvaluateCall,
) -> Iterator[tuple[str, Relation, Summary]]:
    """Yield a method's name, edges and summary, and then the same for its fit by parts."""
    log.info("Fitting the method %s.", method)
    request = FitRequest(settings, call, area=KEPT_AREAS[method])
    try:
        whole = fit_graph(run, graph, request)
    except MeanOutOfReach:
        if call.mean_cost is not None:
            raise
        run.notes.warn(f"No decay gives the true mean cost, so {method} was fitted with none.")
        settings = dataclasses.replace(settings, mean_cost=None, cost_decay=0.0)
        request = dataclasses.replace(request, settings=settings)
        whole = fit_graph(run, graph, request)
    yield method, whole.edges(), whole.summary
    if split:
        by_parts = with_parts_fitted(whole, parts.with_id_type(split, graph.id_type), request)
        yield f"{method}_by", run.backend.materialize(by_parts.tables["edges"]), by_parts.summary


def _is_sampled(call: EvaluateCall) -> bool:
    if call.sample is not None and call.sample_share is not None:
        raise InputError("--sample-share draws the sample: give it or --sample, not both.")
    is_sampled = call.sample is not None or call.sample_share is not None
    sample.require_sample(Settings(), is_sampled, bool(call.feature_columns))
    return is_sampled


def _sampled(run: Run, graph: Graph, counts: Relation, call: EvaluateCall) -> Graph:
    """Put the given sample on the graph's edges, or one drawn from the true counts."""
    if call.sample is not None:
        return run.with_sample(graph, call.graph_options(call.settings()), call.count_column)
    drawn = with_thinned(counts, "drawn", "count", call.sample_share or 1, f"drawn {call.seed}")
    rows = run.backend.materialize(drawn.select("src", "dst", count=col("drawn")))
    return sample.with_sample(graph, rows, call.seed, run.reader)


def _with_decay(counts: Relation, settings: Settings) -> Settings:
    """Return the settings of the method with costs. Unless told otherwise, it has the true mean."""
    if not settings.uses_costs:
        sums = {
            "cost": aggregates.total(col("count") * col("cost")),
            "count": aggregates.total("count"),
        }
        cost, count = counts.aggregate(**sums).values()
        mean = cost / count if count else 0
        log.info("The true mean cost is %.6g.", mean)
        settings = dataclasses.replace(settings, mean_cost=mean)
    return dataclasses.replace(settings, structure=False)


def _links_of_model(run: Run, model: Path | HasTables | None) -> Relation | None:
    """Return a stored model's table of loads, if the true counts can be sent along its links."""
    if not (is_path(model) or isinstance(model, BaseResult)):
        return None
    stored = open_tables(model, run.backend)
    if "loads" not in stored.summary:
        return None
    if stored.by and stored.summary["loads"]["of"] == "routes":
        log.info(
            "The loads are not scored, since the true counts do not say which route was taken."
        )
        return None
    return stored.table(LOADS)


def _baseline_strengths(
    run: Run, graph: Graph, settings: Settings, options: EngineOptions
) -> Relation:
    """Return each target's strength under each baseline. Baselines ignore the edges' weights."""
    unweighted = dataclasses.replace(graph, edges=graph.edges.select("src", "dst"))
    choice = run.choose_engine(options, unweighted)
    log.info("PageRank, for the baseline.")
    notes = Notes(quiet=True)
    opened = open_engine(choice, unweighted, run.backend, notes, options.partitions, durable=True)
    with opened as (engine, _):
        adjust(engine, settings, Notes(quiet=True))
        pagerank(engine)
        ranks = transfer.to_backend(run.backend, engine.export(["arrivals", "pagerank"]))
    return ids.cast_losslessly(ranks, graph.id_types["dst"]).select(
        dst=col("id"), traffic=col("arrivals"), pagerank=col("pagerank")
    )
