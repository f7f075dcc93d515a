"""Rows that a report adds to its table: totals, margins, and rows with no id."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import add, and_, or_

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import InputError, amount, counted, listing
from choicerank_spark.inputs.schema import KEYS, ORIGIN

REMARK = "remark_text"  # in a row with no id, a cell that calls it a total
_WORDS = (
    "(grand |overall |row |column )?totals?|total général|total general|totaal|totale|totalt|sum"
    "|summe|gesamt|gesamtsumme|gesamtergebnis|insgesamt|итого|всего|合計|合计|总计|総計"
)
TOTAL = re.compile(f"(?i)({_WORDS}):?")
MARGIN = re.compile(f"(?i)({_WORDS}|all|entries|exits):?")
_SUBTOTAL = re.compile("(?i)(.* |sub-?)totals?:?")
_MEAN = "average|mean|avg"
_WHOLE = "system ?-?(wide)?|(whole |entire )?(network|site|system)|overall"
# All that may be a total, if its amount says so. For Python, Java and RE2 alike.
LABEL = (
    rf"(?i)^(({_WORDS}|{_MEAN}|{_WHOLE}):?|\(?all\)?( .*)?"
    r"|(sub-?)?totals? .*|(.* |sub-?)totals?:?)$"
)
MOST_LABELS = 1000
CLOSE = 0.02  # totals are summed before their parts are rounded or withheld
_AMOUNTS = ("traffic", "traffic_in", "traffic_out", "entries", "exits", "count", "weight")


@dataclass
class Suspects:
    """What a reader met that calls for `leave_out`."""

    blank: bool = False  # a row with no id
    labels: set[str] = field(default_factory=set)
    margins: set[tuple[str, str]] = field(default_factory=set)  # a matrix's, as (end, label)

    def add(self, labels: Iterable[str]) -> None:
        """Note ids that `LABEL` matches."""
        self.labels.update(
            x for x in labels if len(self.labels) < MOST_LABELS or TOTAL.fullmatch(x)
        )

    def add_rim(self, sources: Sequence[str], targets: Sequence[str]) -> None:
        """Note a matrix's labels that are margins by their name, or may be by their place."""
        for end, own, other in (("src", sources, targets), ("dst", targets, sources)):
            rim = [*own[:1], *own[-1:]]
            self.margins |= {
                (end, x) for x in rim if (TOTAL if x in other else MARGIN).fullmatch(x)
            }
            self.add(x for x in own if re.match(LABEL, x))
            self.add(x for x in rim if x not in other and len(own) > 2)


def amounts(roles: Sequence[str]) -> list[str]:
    """Return the roles that a total would sum."""
    return [role for role in roles if role in _AMOUNTS]


def labels_in(rows: DataFrame) -> list[str]:
    """Find the ids that `LABEL` matches."""
    if not amounts(rows.columns):
        return []
    ids = rows.select(F.explode(F.array(*(x for x in rows.columns if x in KEYS))).alias("id"))
    return [row.id for row in ids.where(F.col("id").rlike(LABEL)).distinct().take(MOST_LABELS)]


def leave_out(
    rows: DataFrame, suspects: Suspects, name: str, edges: DataFrame | None, notes: Notes
) -> DataFrame:
    """Drop those rows, and say so. An id on one of the `edges` is a node, whatever its name."""
    if not (suspects.blank or suspects.labels or suspects.margins):
        return rows.drop(REMARK)
    keys = [role for role in rows.columns if role in KEYS]
    blank = reduce(or_, (F.col(key).isNull() for key in keys))
    labelled = set(suspects.margins)
    if suspects.labels:
        whole, labels = rows.where(~blank), sorted(suspects.labels)
        labelled |= _totals(whole, labels, edges) if keys == ["id"] else _margins(whole, labels)
    if not (labelled or suspects.blank):
        return rows.drop(REMARK)
    is_total = F.lit(False)
    for key, label in sorted(labelled):
        both = (F.col(x).eqNullSafe(label) for x in (keys if key == "both" else [key]))
        is_total |= reduce(and_, both)
    remark = F.col(REMARK) if REMARK in rows.columns else F.lit(None).cast("string")
    is_blank = blank & F.lit(suspects.blank)
    kind = F.when(is_total | (is_blank & remark.isNotNull()), "total").when(is_blank, "blank")
    named = (F.when(F.col(k).isin([x for _, x in labelled]), F.col(k)) for k in keys)
    _report(rows.withColumns({"kind": kind, "label": F.coalesce(*named, remark)}), name, notes)
    return rows.where(kind.isNull()).drop(REMARK)


def size(rows: DataFrame) -> Column:
    """Return the sum of a row's amounts."""
    known = (F.coalesce(F.nanvl(role, F.lit(0.0)), F.lit(0.0)) for role in amounts(rows.columns))
    return reduce(add, known)


def _totals(rows: DataFrame, labels: list[str], edges: DataFrame | None) -> set[tuple[str, str]]:
    """Judge the labels of a table of nodes by their amounts."""
    label = F.when(F.col("id").isin(labels), F.col("id"))
    sums = rows.groupBy(label).agg(F.sum(size(rows)), F.max(size(rows)), F.count("*"))
    found = {row[0]: row[1:] for row in sums.collect()}
    rest, most, others = found.pop(None, (0.0, 0.0, 0))
    parts = [x for x in found if _SUBTOTAL.fullmatch(x) and not TOTAL.fullmatch(x)]

    def is_sum(own: float, nodes: float) -> bool:
        return others > 1 and abs(own - nodes) <= CLOSE * own

    # A total of visitors is below the sum of its pages', and that of a top ten above it.
    totals = {x for x in found if others and TOTAL.fullmatch(x) and found[x][1] >= most}
    totals |= set(parts) if is_sum(sum(found[x][0] for x in parts), rest) else set()
    means = (x for x in found if re.fullmatch(f"(?i)({_MEAN}):?", x))
    totals |= {x for x in means if is_sum(found[x][0] * others, rest)}
    nodes = rest + sum(own for x, (own, *_) in found.items() if x not in totals)
    totals |= {x for x, (own, *_) in found.items() if is_sum(own, nodes - own)}
    if totals and edges is not None:
        ends = edges.selectExpr("explode(array(string(src), string(dst))) AS id")
        totals -= {
            row.id for row in ends.where(F.col("id").isin(list(totals))).distinct().collect()
        }
    return {("id", x) for x in totals}


def _margins(rows: DataFrame, labels: list[str]) -> set[tuple[str, str]]:
    """Find labels whose cells are the sums of the others, node by node."""
    rows, margins = rows.select("src", "dst", size(rows).alias("size")), set()
    worded = [x for x in labels if TOTAL.fullmatch(x)]
    for end, other in (("src", "dst"), ("dst", "src")):
        part = F.when(~F.col(end).isin(worded), F.col("size")).otherwise(0.0)
        sums = rows.groupBy(other).agg(F.sum(part).alias("all"), F.count("*").alias("cells"))
        cells = rows.where(F.col(end).isin(labels)).groupBy(end, other)
        own = cells.agg(F.sum("size").alias("own"), F.sum(part).alias("part"))
        fits = (
            own.join(sums, on=other)
            .groupBy(end)
            .agg(
                F.expr("sum(abs(own - (all - part))) AS off"),
                F.expr("sum(own) AS own"),
                F.expr("sum(part) AS part"),
                F.expr("max(cells) AS cells"),
            )
        )
        rest = rows.where(~F.col(other).isin(labels)).agg(F.sum(part)).collect()[0][0] or 0.0
        margins |= {
            (end, x[0])
            for x in fits.collect()
            if x.off <= CLOSE * x.own and x.own >= (1 - CLOSE) * (rest - x.part) and x.cells > 2
        }
    is_corner = (F.col("src") == F.col("dst")) & F.col("src").isin(worded)
    sums = rows.groupBy(F.when(is_corner, F.col("src"))).agg(F.sum("size"))
    found = {row[0]: row[1] for row in sums.collect()} if worded else {}
    rest = found.pop(None, 0.0)
    return margins | {("both", k) for k, x in found.items() if abs(x - rest) <= CLOSE * x}


def _report(rows: DataFrame, name: str, notes: Notes) -> None:
    roles = amounts(rows.columns)
    kinds = rows.groupBy("kind").agg(
        F.count("*").alias("rows"),
        F.min(ORIGIN).alias("file"),
        F.sort_array(F.collect_set("label")).alias("labels"),
        *(F.sum(F.nanvl(role, F.lit(0.0))).alias(role) for role in roles),
    )
    found = {row.kind: row for row in kinds.collect()}
    kept = found.pop(None)["rows"] if None in found else 0
    if "blank" in found and found["blank"].rows > max(kept, 3 * bool(kept)):
        raise InputError(
            f"{name}: an id is null or empty in {counted(found['blank'].rows, 'row')} of "
            f"{found['blank'].file}, which is most of them. Name the column that has the ids, or "
            "fill in merged cells."
        )
    for kind, row in sorted(found.items()):
        sums = {role: row[role] or 0.0 for role in roles}
        what = f"of totals ({listing(row.labels[:5])})" if kind == "total" else "with a blank id"
        held = ", with " + " and ".join(f"{k} {amount(x)}" for k, x in sums.items()) if sums else ""
        notes.adjusted(
            "total_rows" if kind == "total" else "blank_ids",
            f"Left out {counted(row.rows, 'row')} {what} in {row.file}{held}.",
            rows=row.rows,
            amount=next(iter(sums.values()), row.rows),
            examples=row.labels[:5],
        )
