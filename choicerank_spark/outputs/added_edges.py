"""Weigh the edges that a prediction adds, as the fit weighed the others.

An edge's probability is w λ / z. A new edge gets that as its *odds* against all that its source had
before, whose probabilities total 1. If it has no weight or cost of its own, its w / z is the median
of those edges' probability / λ.
"""

from __future__ import annotations

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.columns import ENDS
from choicerank_spark.core.estimate import decay_of
from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import MAX_EXAMPLES, InputError, counted, listing
from choicerank_spark.inputs.edges.edge_table import some_pairs
from choicerank_spark.outputs.tables import given_log_weight, log_of
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.expression import Expression, coalesce, col, formula, lit, when
from choicerank_spark.relations.relation import Relation
from choicerank_spark.summary import Summary

EQUAL = 1e-6  # log weights that differ by less are the same


def with_odds(
    added: Relation, vertices: Relation, edges: Relation, fit: Summary, notes: Notes
) -> Relation:
    """Return the `src`, `dst` and `odds` of the edges to add. `edges` are those that are in use."""
    of_target = (x for x in ("remoteness",) if x in vertices.columns)
    targets = vertices.select(*of_target, dst=col("id"), log_strength=log_of("strength"))
    weights = edges.join(added, ["src"], "semi").join(targets, ["dst"], "inner")
    weights = weights.select("src", weight=log_of("probability") - col("log_strength"))
    typical = weights.group_by(
        "src",
        typical=aggregates.median("weight"),
        spread=aggregates.greatest("weight") - aggregates.least("weight"),
    )
    is_absolute = _has_own_value(added, fit, _is_weighted(fit, typical))
    if "log_normaliser" not in vertices.columns and not added.where(is_absolute).is_empty():
        raise InputError(
            "This model was stored by a version that did not keep the unit of its weights and "
            "costs. Fit it again, or give the added edges neither."
        )
    added = _new_or_changed(added, edges, notes)
    _report(added, vertices, is_absolute, notes)

    log_z = col("log_normaliser") if "log_normaliser" in vertices.columns else lit(0.0)
    rows = added.join(targets, ["dst"], "inner").join(typical, ["src"], "left")
    rows = rows.join(vertices.select(src=col("id"), log_z=log_z), ["src"], "inner")
    if "weight" in rows.columns:
        rows = rows.with_columns(weight=coalesce(col("weight"), 1.0))
    rows = rows.with_columns(
        own=when(is_absolute, given_log_weight(rows.columns, decay_of(fit)) - col("log_z")),
        multiple=given_log_weight(set(rows.columns) & {"weight"}, 0.0),
    )
    # A source that had no edge has only the other new ones to go by.
    rows = rows.with_windows(of_others=aggregates.over(aggregates.mean("own"), ["src"]))
    relative = coalesce(col("typical"), col("of_others"), 0.0) + col("multiple")
    rows = rows.with_columns(log_odds=coalesce(col("own"), relative) + col("log_strength"))
    return rows.select(*ENDS, odds=formula(lambda edge: np.exp(model.clip_theta(edge("log_odds")))))


def _is_weighted(fit: Summary, typical: Relation) -> bool:
    """Tell whether the fit was given weights. Where its summary does not say, its edges show it."""
    if "weighted" in fit or any(map(fit.get, ("costs", "structure"))):
        return fit.get("weighted", False)
    return not typical.where(col("spread") > EQUAL).is_empty()


def _has_own_value(added: Relation, fit: Summary, is_weighted: bool) -> Expression:
    """Test for edges that have what the fit's edges had, and refuse those that have part of it."""
    has_weight, has_cost = (
        col(x).is_not_null() if x in added.columns else lit(False) for x in ("weight", "cost")
    )
    if "cost" in added.columns and not fit["costs"]:
        raise InputError(
            "The model was fitted without costs, so it cannot tell what an added edge's cost does. "
            "Leave that column out, or give a weight."
        )
    if not decay_of(fit):
        return has_weight & is_weighted
    if is_weighted and (shown := some_pairs(added.where(has_weight != has_cost))):
        raise InputError(
            f"The model's edges have weights and costs, and {shown} only one. Give both or neither."
        )
    return has_cost


def _new_or_changed(added: Relation, edges: Relation, notes: Notes) -> Relation:
    """Leave out the edges that the model has already, unless they are given a value."""
    values = [col(name) for name in added.columns if name not in ENDS]
    same = added.where(coalesce(*values, None).is_null()).join(edges, ENDS, "semi")
    if shown := some_pairs(same):
        notes.warn(
            f"The model already has {counted(same.count(), 'edge')} of --add-edges (e.g. {shown}). "
            "To change one, give it a weight or a cost."
        )
    return added.join(same, ENDS, "anti")


def _report(added: Relation, vertices: Relation, is_absolute: Expression, notes: Notes) -> None:
    count, absolute = added.aggregate(
        all=aggregates.count(), own=aggregates.count_if(is_absolute)
    ).values()
    if not count:
        return
    typical = "its source's median weight" + ", times any that it has" * ("weight" in added.columns)
    how = "the weight that the fit would give it" if absolute else typical
    how += f" if it has a value, or else {typical}" if 0 < absolute < count else ""
    message = f"Added {counted(count, 'edge')} (e.g. {some_pairs(added)}), each with {how}."
    notes.adjusted("edges_added", message, amount=count)
    unreached = vertices.where(col("in_degree") == 0).join(
        added.select(id=col("dst")), ["id"], "semi"
    )
    if examples := unreached.sort("id").first("id", MAX_EXAMPLES):
        notes.warn(
            f"No edge of the model leads to {listing(examples)}, so nothing tells how strongly "
            "those draw. The flows into them are a guess."
        )
