"""Read the traffic at the nodes: from one table, or from departures and arrivals."""

from __future__ import annotations

from dataclasses import replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from choicerank_spark.core import views
from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import EXAMPLES, InputError, counted, listing
from choicerank_spark.inputs import totals, validation
from choicerank_spark.inputs.columns import NAMED_ONLY, TRAFFIC, place_fields
from choicerank_spark.inputs.schema import ORIGIN, Field, Schema
from choicerank_spark.options.groups import GraphColumns
from choicerank_spark.options.settings import Settings

SIDES = {"departures": "traffic_out", "arrivals": "traffic_in"}
MOST_PAIRED = 5000  # 25 million edges


def side_schema(name: str, names: GraphColumns, settings: Settings, located: bool) -> Schema:
    """Return the columns of a table of departures or of arrivals."""
    role = SIDES[name]
    views.require_views(settings, False, bool(names.entries_column or names.exits_column))
    given = getattr(names, f"{role}_column") or names.traffic_column
    count = Field(
        role, given, True, aliases=(name, "traffic", "count"), named_by="--traffic-column"
    )
    priors = (
        Field(prior, column, numeric=True)
        for prior in NAMED_ONLY[2:]
        if (column := getattr(names, f"{prior}_column"))
    )
    # One of the two tables is enough for these.
    place = (replace(x, given=None, aliases=x.names) for x in place_fields(names) if located)
    fields = (Field("id", names.id_column), count, *priors, *place)
    return Schema(name, fields, unnamed={2: ("id", role)})


def joined(sides: dict[str, DataFrame], notes: Notes) -> DataFrame:
    """Make one table of departures and arrivals. A node that one of them lacks has 0 there."""
    kinds = [validation.id_type(frame, "id", name) for name, frame in sides.items()]
    for name, frame in sides.items():
        validation.verify_nodes(frame, name, [SIDES[name]])
    common = validation.common_id_type(kinds)
    out, into = (
        frame.withColumn("id", F.col("id").cast(common)).alias(name)
        for name, frame in sides.items()
    )
    both = out.join(into, on="id", how="full")
    lacking = {name: both.where(F.col(role).isNull()) for name, role in SIDES.items()}
    sizes = both.agg(*(F.count_if(F.col(x).isNull()) for x in SIDES.values()), F.count("*"))
    *absent, size = sizes.collect()[0]
    for (name, rows), nodes in zip(lacking.items(), absent, strict=True):
        ids = [row.id for row in rows.orderBy("id").take(EXAMPLES)] if nodes else []
        if sum(absent) == size:
            raise InputError(
                f"The departures and the arrivals share no id: the {name} lack {listing(ids)}. "
                "Check --id-column, and that both write ids the same way."
            )
        if nodes:
            message = f"Counted 0 {name} at {counted(nodes, 'node')} with no row there"
            notes.adjusted(
                f"no_{name}", f"{message} (e.g. {listing(ids)}).", amount=nodes, examples=ids
            )
    shared = {"id", *SIDES.values()}
    rest = [x for x in dict.fromkeys(out.columns + into.columns) if x not in shared]
    either = (
        F.coalesce(*(F.col(f"{name}.{x}") for name, y in sides.items() if x in y.columns)).alias(x)
        for x in rest
    )
    counts = (F.coalesce(role, F.lit(0.0)).alias(role) for role in TRAFFIC[:2])
    return both.select("id", *counts, *either)


def summed(rows: DataFrame, name: str, notes: Notes) -> DataFrame:
    """Add up each node's rows. Its coordinates and its prior are their means."""
    counts = totals.amounts(rows.columns)
    validation.verify(rows, name, ["id"], counts)
    merged = rows.groupBy("id").agg(
        *(
            (F.sum if role in counts else F.min if role == ORIGIN else F.avg)(role).alias(role)
            for role in rows.columns
            if role == ORIGIN or not (role == "id" or role.endswith("_text"))
        ),
        F.count("*").alias("copies"),
    )
    repeated = merged.where("copies > 1")
    nodes, size = repeated.agg(F.count("*"), F.sum("copies")).collect()[0]
    if nodes:
        ids = [row.id for row in repeated.orderBy(F.desc(counts[0]), "id").take(EXAMPLES)]
        notes.adjusted(
            "repeated_vertices",
            f"Summed {size:,} rows of the {name} into {counted(nodes, 'node')} "
            f"(e.g. {listing(ids)}).",
            amount=size - nodes,
            examples=ids,
        )
    return merged.drop("copies")


def all_pairs(vertices: DataFrame, is_weighed: bool, notes: Notes) -> DataFrame:
    """Return an edge from each node to each other one."""
    sizes = vertices.select(totals.size(vertices), "id").take(MOST_PAIRED + 1)
    nodes = len(sizes) if len(sizes) <= MOST_PAIRED else vertices.count()
    if not 2 <= nodes <= MOST_PAIRED:
        raise InputError(
            f"--all-pairs takes 2 to {MOST_PAIRED:,} nodes, and the table has {nodes:,}. "
            "Check the table, or give --edges with the pairs that are possible."
        )
    (most, busiest), total = max(sizes, key=lambda row: row[0]), sum(row[0] for row in sizes)
    if nodes > 3 and most and abs(2 * most - total) <= totals.CLOSE * most:
        notes.warn(
            f"{busiest!r} has as much traffic as the rest. If it is a total, remove its row."
        )
    if not is_weighed:
        notes.warn(
            "With --all-pairs alone, trips are spread by the nodes' sizes, near or far. For a "
            "better answer add coordinates with --mean-cost or --cost-decay, or a --sample."
        )
    edges = nodes * (nodes - 1)
    notes.adjusted(
        "all_pairs", f"Made {edges:,} edges, from each node to each other.", amount=edges
    )
    ids = vertices.select("id")
    return ids.toDF("src").crossJoin(F.broadcast(ids.toDF("dst"))).where("src != dst")
