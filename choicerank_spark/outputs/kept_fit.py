"""Keep a converged fit with the output until that is written, so that it is never made twice."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from choicerank_spark.core.notes import log
from choicerank_spark.core.solver.loop import Progress
from choicerank_spark.inputs.graph.checking import Graph
from choicerank_spark.options.settings import Settings
from choicerank_spark.outputs import summary_file
from choicerank_spark.outputs.checkpoints import (
    CHANGEABLE_SETTINGS,
    changed_parameters,
    is_same_input,
    model_parameters,
)
from choicerank_spark.outputs.sinks import Sink
from choicerank_spark.outputs.stored_names import from_stored, stored_names, to_stored
from choicerank_spark.relations.relation import Relation
from choicerank_spark.storage.backends import ArrowBackend, Backend
from choicerank_spark.storage.parquet import Rows
from choicerank_spark.summary import Header, Parameters, Summary
from choicerank_spark.version import __version__

# The work area in which each method's fit is kept. Only `evaluate` makes any but the first.
KEPT_AREAS = {
    "choicerank": "fitted",
    "choicerank_cost": "costed",
    "choicerank_structure": "shaped",
    "choicerank_sample": "sampled",
}
_RECORD = "fit.json"
_TABLES = ("nodes", "flows", "intervals")


class KeptFitRecord(Header):
    """The contents of a kept fit's `fit.json`. The keys are those of format 1."""

    estimate: Parameters  # what was estimated: the input's digest and columns, and the settings
    wishes: Parameters  # the version, and the options that only add to the result
    rows: dict[str, int]  # of each table
    facts: Summary  # the fit's part of the summary
    progress: dict[str, Any]  # the fields of `Progress`


@dataclass(frozen=True)
class Fitted:
    """All that is needed, beside the graph, to write a fit's output."""

    tables: dict[str, Relation]  # `nodes`, and perhaps the edges' `flows` and `intervals`
    summary: Summary
    progress: Progress


class KeptFit:
    """Stores the tables of `Fitted`, and last `fit.json`, in a work area of an output.

    Unlike `Checkpoints` it never stops a run. A fit for other inputs or parameters replaces it.
    """

    def __init__(
        self,
        sink: Sink,
        area: str,
        graph: Graph,
        settings: Settings,
        groups: bool,
        backend: Backend,
    ) -> None:
        self._sink, self._area, self._backend = sink, area, backend
        self._digest = graph.digest
        self._estimate: Parameters = {
            "digest": graph.digest,
            "columns": stored_names([*graph.vertices.columns, *graph.edges.columns]),
            **model_parameters(settings),
        }
        changeable = summary_file.to_json_values(
            {name: getattr(settings, name) for name in CHANGEABLE_SETTINGS}
        )
        self._options = {"version": __version__, "groups": groups, **changeable}

    def load(self) -> tuple[Fitted, bool] | None:
        """Return the kept fit of this graph, if any, and whether it has all that is asked for."""
        path = self._sink.part(_RECORD, self._area)
        record = (
            summary_file.loads(KeptFitRecord, path.read_text(), path) if path.exists() else None
        )
        if record is None:
            return None
        if is_same_input(record["estimate"]["digest"], self._digest):
            record["estimate"]["digest"] = self._digest
        if changed_parameters(record["estimate"], self._estimate):
            log.info("The unwritten fit in %s has other inputs or parameters.", path)
            return None
        if any(self._sink.count(name, self._area) != rows for name, rows in record["rows"].items()):
            log.warning("The unwritten fit in %s is damaged, so it is made again.", path)
            return None
        tables = self._read(record["rows"])
        fitted = Fitted(tables, record["facts"], Progress(**record["progress"]))
        is_complete = record["wishes"] == self._options and record["estimate"] == self._estimate
        return fitted, is_complete and ("intervals" in tables) == bool(self._options["interval"])

    def save(self, tables: Mapping[str, Rows], summary: Summary, progress: Progress) -> Fitted:
        """Store a fit, and return it with tables that read what was stored."""
        clear(self._sink, self._area)
        for name, table in tables.items():
            self._sink.write(name, self._area, to_stored(table), self._backend.workspace)
        sizes = summary["sizes"]
        record: KeptFitRecord = {
            "estimate": self._estimate,
            "wishes": self._options,
            "rows": {name: sizes["nodes" if name == "nodes" else "edges"] for name in tables},
            "facts": summary,
            "progress": dataclasses.asdict(progress),
        }
        text = summary_file.dumps(summary_file.with_header("fit", record))
        self._sink.part(_RECORD, self._area).write_text(text)
        if isinstance(self._backend, ArrowBackend):  # the rows are here already
            return Fitted(
                {k: self._backend.relation(x) for k, x in tables.items()}, summary, progress
            )
        return Fitted(self._read(tables), summary, progress)

    def _read(self, names: Iterable[str]) -> dict[str, Relation]:
        return {
            name: from_stored(self._sink.relation(name, self._area, self._backend))
            for name in names
        }


def clear(sink: Sink, *areas: str) -> None:
    """Remove the fits that are kept in these work areas."""
    for area in areas:
        sink.discard((_RECORD, *_TABLES), area)
