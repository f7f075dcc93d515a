"""A converged fit, kept with the output until that is written, so that it is never made twice."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from choicerank_spark.core.notes import Facts, log
from choicerank_spark.core.solver.loop import Progress
from choicerank_spark.inputs.graph.checking import Graph
from choicerank_spark.options.settings import Settings
from choicerank_spark.outputs import summary_file as summaries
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
from choicerank_spark.version import __version__

# `evaluate` makes further fits: with costs, with the graph's structure and with a sample.
KEPT_AREAS = ("fitted", "costed", "shaped", "sampled")
_RECORD = "fit.json"
_TABLES = ("nodes", "flows", "intervals")


@dataclass(frozen=True)
class Fitted:
    """All that is needed, beside the graph, to write a fit's output."""

    tables: dict[str, Relation]  # `nodes`, and perhaps the edges' `flows` and `intervals`
    facts: Facts
    progress: Progress


class KeptFit:
    """Holds the tables of `Fitted` and, written last, `fit.json`, at a stage of an output's site.

    Unlike `Checkpoints` it never stops a run: one for other inputs or parameters replaces it.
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
        self._estimate = {
            "digest": graph.digest,
            "columns": stored_names([*graph.vertices.columns, *graph.edges.columns]),
            **model_parameters(settings),
        }
        free = summaries.to_json_values(
            {name: getattr(settings, name) for name in CHANGEABLE_SETTINGS}
        )
        self._options = {"version": __version__, "groups": groups, **free}

    def load(self) -> tuple[Fitted, bool] | None:
        """Return this graph's fit, and whether it is all that is asked for or only a start."""
        place = self._sink.part(_RECORD, self._area)
        record = summaries.loads(place.read_text(), place) if place.exists() else None
        if record is None:
            return None
        if is_same_input(record["estimate"]["digest"], self._digest):
            record["estimate"]["digest"] = self._digest
        if changed_parameters(record["estimate"], self._estimate):
            log.info("The unwritten fit in %s has other inputs or parameters.", place)
            return None
        if any(self._sink.count(name, self._area) != rows for name, rows in record["rows"].items()):
            log.warning("The unwritten fit in %s is damaged, so it is made again.", place)
            return None
        tables = self._read(record["rows"])
        fitted = Fitted(tables, record["facts"], Progress(**record["progress"]))
        is_all = record["wishes"] == self._options and record["estimate"] == self._estimate
        return fitted, is_all and ("intervals" in tables) == bool(self._options["interval"])

    def save(self, tables: Mapping[str, Rows], facts: Facts, progress: Progress) -> Fitted:
        """Store a fit, and return it with tables that read what was stored."""
        clear(self._sink, self._area)
        for name, table in tables.items():
            self._sink.write(name, self._area, to_stored(table), self._backend.workspace)
        sizes = facts["sizes"]
        record = {
            "estimate": self._estimate,
            "wishes": self._options,
            "rows": {name: sizes["nodes" if name == "nodes" else "edges"] for name in tables},
            "facts": facts,
            "progress": dataclasses.asdict(progress),
        }
        text = summaries.dumps(summaries.with_header("fit", record))
        self._sink.part(_RECORD, self._area).write_text(text)
        if isinstance(self._backend, ArrowBackend):  # the rows are here already
            return Fitted(
                {k: self._backend.relation(x) for k, x in tables.items()}, facts, progress
            )
        return Fitted(self._read(tables), facts, progress)

    def _read(self, names: Iterable[str]) -> dict[str, Relation]:
        return {
            name: from_stored(self._sink.relation(name, self._area, self._backend))
            for name in names
        }


def clear(sink: Sink, *stages: str) -> None:
    """Remove what is stored at these stages."""
    for area in stages:
        sink.discard((_RECORD, *_TABLES), area)
