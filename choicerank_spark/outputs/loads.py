"""Send flows along the links of a network or of routes, which gives each link its `load`.

Flows have a `flow`, and may have the keys of `--by` by their roles. Loads are linear in the flows,
so the change of the flows gives the change of the loads.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from choicerank_spark.core.columns import ENDS
from choicerank_spark.inputs.edges import network
from choicerank_spark.inputs.sources import ids
from choicerank_spark.inputs.sources.schema import key_roles
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.aggregates import over, total
from choicerank_spark.relations.expression import coalesce, col, lit, when
from choicerank_spark.relations.relation import Relation
from choicerank_spark.relations.types import common_type
from choicerank_spark.storage.backends import Backend

BYTES_PER_FLOW = 64  # on the driver, while a slice of the flows is sorted
ROUNDING = 1e-12  # a load below this share of a route's ons and offs is an empty vehicle


def on_network(links: Relation, flows: Relation, backend: Backend) -> Relation:
    """Return the keys, `src`, `dst`, `load` and `cost` of each link in each part with flows."""
    keys, kind = key_roles(flows.columns), common_type([links.types["src"], flows.types["src"]])
    nodes, track = network.numbered(ids.cast_to(links, kind))
    numbers = backend.relation(pa.table({"id": nodes, "number": np.arange(len(nodes))}))
    rows, parts = ids.cast_to(flows, kind).with_columns(part=lit(1)), None
    if keys:
        parts = flows.distinct(*keys).with_row_number("part", [], *keys)
        parts = backend.materialize(parts, keep=True)
        rows = rows.drop("part").join(parts, keys, "inner")
    for end in ENDS:
        rows = rows.join(
            numbers.rename(id=end, number=f"{end}_number"), [end], "inner", "broadcast"
        )
    rows = rows.where(col("flow") != 0).select("src_number", "dst_number", "part", "flow")

    loads, size = np.zeros((parts.count() if parts else 1, len(track.cost))), flows.count()
    for table in rows.slices(size, int(size * BYTES_PER_FLOW // backend.collect_bytes) + 1):
        src, dst, part, flow = (column.to_numpy() for column in table.columns)
        track.add_loads(loads, part - 1, src, dst, flow)

    part, link = (x.ravel() for x in np.indices(loads.shape))
    ends = {"src": nodes.take(track.src[link]), "dst": nodes.take(track.dst[link])}
    table = pa.table({"part": part + 1, **ends, "load": loads.ravel(), "cost": track.cost[link]})
    found = backend.relation(table)
    return (found.join(parts, ["part"], "inner") if parts else found).drop("part")


def along_routes(links: Relation, flows: Relation, keys: Sequence[str]) -> Relation:
    """Add the `load` to links that have the `position` of their first stop on their route.

    The flows run from a `source_visit` to a `target_visit`, which are such positions.
    """
    of_route = {key: col(key) for key in keys}
    ons_and_offs = flows.stack(
        {**of_route, "position": col("source_visit"), "boarding": col("flow")},
        {**of_route, "position": col("target_visit"), "boarding": col("flow") * -1},
    )
    sums = ons_and_offs.group_by(*keys, "position", boarding=total("boarding"))
    rows = links.join(sums, [*keys, "position"], "left").with_windows(
        load=over(total(coalesce(col("boarding"), 0.0)), keys, "position"),
        size=over(total(abs(col("boarding"))), keys),
    )
    load = when(abs(col("load")) > col("size") * ROUNDING, col("load"), 0.0)
    return rows.select(*keys, *ENDS, load=load, position=col("position"))


def on_stored_links(stored: Relation, flows: Relation, backend: Backend) -> Relation:
    """Return the loads of other flows between pairs, on the links of a stored table of loads."""
    if "cost" in stored.columns:
        return on_network(stored.group_by(*ENDS, cost=aggregates.least("cost")), flows, backend)
    keys, flows = key_roles(flows.columns), ids.cast_losslessly(flows, stored.types["src"])
    ons = stored.select(*keys, "src", source_visit=col("position"))
    offs = stored.select(*keys, "dst", target_visit=col("position") + 1)
    rides = flows.join(ons, [*keys, "src"], "inner").join(offs, [*keys, "dst"], "inner")
    rides = rides.with_columns(stops=col("target_visit") - col("source_visit"))
    # A route that visits a stop twice has several rides for a pair, and people take the shortest.
    rides = rides.where(col("stops") > 0)
    rides = rides.with_row_number("rank", [*keys, *ENDS], "stops", "source_visit")
    return along_routes(stored.drop("load"), rides.where(col("rank") == 1), keys)
