"""Choose the edges to look into: all of a result's, some parts', or their changes since another."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from choicerank_spark.display.formatting import printable
from choicerank_spark.display.open_tables import OpenTables
from choicerank_spark.display.part_queries import PartQueries
from choicerank_spark.display.queries import ResultQueries
from choicerank_spark.errors import InputError, safe_to_print
from choicerank_spark.options.declare import Condition, Conditions, parse_conditions
from choicerank_spark.summary import Summary


class Selection(NamedTuple):
    """The queries on the chosen edges, and how to describe them."""

    queries: ResultQueries
    summary: Summary
    size: int  # the number of these edges
    parts: PartQueries | None = None  # those that are summed
    scope: str = ""  # ends each title, as in ", in hour=8"
    is_comparison: bool = False


def select(
    result: object,
    open_tables: Callable[[object], OpenTables],
    edges_where: Conditions | None,
    against: object,
) -> Selection:
    """Return the edges of a result, or of some parts, perhaps compared with others."""
    tables = open_tables(result)
    conditions = parse_conditions(edges_where, "edges_where", takes_bounds=True)
    own = of_parts(tables, conditions)
    if against is None:
        return own
    given = list(against) if isinstance(against, list | tuple) else [against]
    parts = own.parts
    others = parts and _as_conditions(against if isinstance(against, Mapping) else given, parts)
    if parts and others:
        replaced = {parts.key_named(x.column) for x in others}
        kept = [x for x in conditions if parts.key_named(x.column) not in replaced]
        if len(kept) == len(conditions):
            raise InputError(
                f"--against {_typed(others)} is what to compare with. Pick the parts to compare by "
                "the same key, with --edges-where."
            )
        before, name = of_parts(tables, [*kept, *others]), _typed(others)
    elif len(given) == 1:
        is_path = isinstance(given[0], str | os.PathLike)
        name = safe_to_print(str(given[0])) if is_path else "the other result"
        before = of_parts(open_tables(given[0]), conditions, name)
    else:
        raise InputError("--against takes one output, or conditions on the keys of this one.")
    queries, size = own.queries.compared_with(before.queries)
    summary = _without_ranges(tables.summary)
    return Selection(
        queries, summary, size, None, f"{own.scope}, against {name}", is_comparison=True
    )


def of_parts(
    tables: OpenTables, conditions: Sequence[Condition] = (), name: str = "this result"
) -> Selection:
    """Return the sum of the parts that have these keys, or else all edges of the result."""
    parts = tables.part_queries()
    if not conditions:
        queries = parts.whole if parts else tables.queries()
        return Selection(queries, tables.summary, tables.summary["sizes"]["edges"], parts)
    if parts is None:
        raise InputError(
            f"--edges-where picks a part of a fit with --by, and {name} has no parts. "
            "Leave it out, or fit again with --by."
        )
    parts = parts.where(conditions)
    (queries, size), summary = parts.summed(), _without_ranges(tables.summary)
    return Selection(queries, summary, size, parts, f", in {_typed(conditions)}")


def _as_conditions(
    given: Sequence[object] | Mapping[str, object], parts: PartQueries
) -> list[Condition]:
    """Return what is given as conditions on a result's keys, or none if it is anything else."""
    texts = [x for x in given if isinstance(x, str) and not os.path.exists(x)]  # as date=… may
    is_mapping = isinstance(given, Mapping)
    if not (is_mapping or all(x in texts and set(x) & set("=<>") for x in given)):
        return []
    conditions = parse_conditions(given if isinstance(given, Mapping) else texts, "against", True)
    return conditions if is_mapping or all(parts.key_named(x.column) for x in conditions) else []


def _without_ranges(summary: Summary) -> Summary:
    summary = summary.copy()
    summary.pop("count_intervals", None)  # which only the whole's edges have
    return summary


def _typed(conditions: Sequence[Condition]) -> str:
    return printable(", ".join(x.as_typed() for x in conditions))
