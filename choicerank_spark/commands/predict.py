"""`predict`: find the flows after a change to a fit's graph or its departures."""

from __future__ import annotations

from functools import partial
from typing import Any, cast

from choicerank_spark.core.columns import ENDS
from choicerank_spark.display.names import find_node
from choicerank_spark.display.open_tables import OpenTables
from choicerank_spark.errors import InputError, counted
from choicerank_spark.inputs.edges.edge_table import some_pairs
from choicerank_spark.inputs.graph.changes import ChangeReader
from choicerank_spark.inputs.sources import ids
from choicerank_spark.options.calls import PredictCall, with_signature_of
from choicerank_spark.options.column_names import GraphColumns
from choicerank_spark.options.data import EDGES_BY, LOADS, is_table, local_path_or_none
from choicerank_spark.options.table_options import ChangeOptions
from choicerank_spark.outputs import added_edges, summary_file
from choicerank_spark.outputs.memory_result import MemoryResult, predicted
from choicerank_spark.outputs.prediction import Changes, predict_tables
from choicerank_spark.outputs.result import LocalResult, Result, edges_of, open_tables
from choicerank_spark.outputs.tables import with_output_names
from choicerank_spark.relations.aggregates import count, total
from choicerank_spark.relations.expression import col, when
from choicerank_spark.relations.relation import Relation
from choicerank_spark.relations.types import common_type
from choicerank_spark.run.context import Job, Run
from choicerank_spark.spark.platforms import has_pyspark
from choicerank_spark.storage.typed_tables import is_frame, is_path
from choicerank_spark.summary import Summary

# The keys of a fit's summary that a prediction keeps as its `model`, for any further one.
MODEL_KEYS = (
    *("command", "converged", "parameters", "sizes", "counted", "weighted", "costs", "structure"),
    *("adjustments", "warnings", "inputs"),
)


@with_signature_of(PredictCall)
def predict(call: PredictCall) -> Result:
    """Predict the flows after a change, one step ahead, with the fitted strengths and weights.

    Parameters
    ----------
    model
        What `fit`, `fit_in_memory`, `invert_steady_state` or `predict` returned or wrote.
    output
        A folder or `table:<name>` to write the result to.
    spark
        The session to use, as for `fit`. A model in memory needs none.
    **options
        The flags of `choicerank predict`, with underscores. `remove_node` may be a list of ids,
        `remove_edges` and `add_edges` lists of pairs, and `vertices` departures by node.

    Returns
    -------
    Result
        A result of the model's kind. Its edges have their `change`, and its vertices their
        `arrivals_change` and `departures_change`.
    """
    work = job(call)
    given = [*work.inputs, call.output]
    needs_spark = any(is_frame(x) or (is_path(x) and not local_path_or_none(x)) for x in given)
    is_local = isinstance(call.model, MemoryResult | LocalResult) or not has_pyspark()
    if call.spark is None and is_local and not needs_spark:
        return cast(Result, work.run(None))
    return cast(Result, work.run_in_session(call.spark))


def job(call: PredictCall) -> Job[Result | LocalResult | MemoryResult]:
    """Check the arguments, and return the work."""
    changes = vars(call.part(ChangeOptions))
    if all(x is None for x in changes.values()):
        raise InputError(
            "Nothing is changed. Give --remove-node, --remove-edges, --add-edges or --vertices."
        )
    model = call.model.address if isinstance(call.model, LocalResult) else edges_of(call.model)
    tables = (x for name, x in changes.items() if name != "remove_node")
    inputs = [f"{model}_edges" if is_table(model) else model, *tables]
    return Job(call, partial(_predict, call), inputs, call.output)


def _predict(call: PredictCall, run: Run) -> Result | LocalResult | MemoryResult:
    stored = open_tables(call.model, run.backend)
    fit, model = _fit_summary(stored.summary, run), _tables(stored)
    kinds = {x["kind"] for x in fit["adjustments"]}
    if call.add_edges is not None and "forward_pairs" in kinds:
        raise InputError(
            "A route already has an edge from each stop to each later one: leave out --add-edges."
        )
    changes = _changes(call, stored, model, fit, run)

    run.workspace.stages.begin("predicting")
    shares_edges = not kinds & {"forward_pairs", "edges_by_part"}
    tables = predict_tables(model, changes, shares_edges, run.backend, run.notes)
    summary = _summary(tables, stored, fit, run)
    tables = with_output_names(tables, stored.by)
    if isinstance(call.model, MemoryResult) and run.session is None:
        run.publish(tables, summary)
        return predicted(call.model, tables, summary)
    return run.result(tables, summary)


def _fit_summary(summary: Summary, run: Run) -> Summary:
    """Return the main keys of the fit on which a model rests, and pass on any doubts about it."""
    if summary["command"] == "prepare":
        raise InputError("An output of prepare has no strengths. Fit it, and give that output.")
    known: dict[str, Any] = {"costs": None, **summary.get("model", summary)}
    fit = cast(Summary, {key: known[key] for key in MODEL_KEYS if key in known})
    if not fit["converged"]:
        run.notes.warn("The model's fit did not converge, so its strengths may be far off.")
    elif fit["warnings"]:
        warnings = counted(len(fit["warnings"]), "warning")
        run.notes.warn(f"The model's fit had {warnings}: see its summary.")
    return fit


def _tables(stored: OpenTables) -> dict[str, Relation]:
    """Open a model's tables, with one type for the ids of its nodes and edges."""
    tables = {name: stored.table(name) for name in summary_file.table_rows(stored.summary)}
    kind = common_type([tables["vertices"].types["id"], *(tables["edges"].types[x] for x in ENDS)])
    return {name: ids.cast_to(rows, kind) for name, rows in tables.items()}


def _changes(
    call: PredictCall, stored: OpenTables, model: dict[str, Relation], fit: Summary, run: Run
) -> Changes:
    """Read the changes, and report them."""
    vertices, edges = model["vertices"], model["edges"]
    reader = ChangeReader(run.reader, call.part(GraphColumns), vertices.select("id"), fit)
    nodes = removed = added = None
    if call.remove_node is not None:
        given = call.remove_node if isinstance(call.remove_node, list | set) else [call.remove_node]
        queries = stored.queries()
        texts = [str(find_node(queries, node)["id"]) for node in given]
        is_removed = col("id").cast("string").is_in(texts)
        nodes = vertices.select("id").where(is_removed) if texts else None
    if call.remove_edges is not None:
        removed = reader.removed_edges(call.remove_edges, edges)
    if call.add_edges is not None:
        added = reader.added_edges(call.add_edges)
        for end in ENDS:
            if nodes and (shown := some_pairs(added.join(nodes.rename(id=end), [end], "semi"))):
                raise InputError(
                    f"--add-edges has {shown}, at a node that is removed. Give one of the two."
                )
        added = added_edges.with_odds(
            added, vertices, edges.where(col("probability") > 0), fit, run.notes
        )
        added = run.backend.materialize(added, keep=True)
    if LOADS in model and (removed or added):
        run.notes.warn(
            "An edge is the trips between two stops, and not the link that joins them. The "
            "vehicles run as before: to close or add a link, change the network and fit again."
        )
    departures = None if call.vertices is None else reader.departures(call.vertices, stored.by)
    run.reader.require_sheet()
    return Changes(nodes, removed, added, departures)


def _summary(tables: dict[str, Relation], stored: OpenTables, fit: Summary, run: Run) -> Summary:
    change = col("change")
    sums = {
        "edges": count(),
        "trips": total("expected_count"),
        "gained": total(when(change > 0, change, 0.0)),
        "lost": total(when(change < 0, abs(change), 0.0)),
    }
    edges, trips, gained, lost = tables["edges"].aggregate(**sums).values()
    nodes = stored.summary["sizes"]["nodes"]
    summary: Summary = {
        "sizes": {"nodes": nodes, "edges": edges, "arrivals": trips, "departures": trips},
        "moved": max(gained, lost),
        "adjustments": run.notes.adjustments,
        "warnings": run.notes.warnings,
        "model": fit,
    }
    if stored.by:
        parts = stored.summary["parts"]["count"]
        summary["parts"] = {"by": stored.by, "count": parts, "edges": tables[EDGES_BY].count()}
    if LOADS in tables:
        summary["loads"] = stored.summary["loads"]
    return run.summary("predict", summary)
