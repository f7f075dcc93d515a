"""A converged fit, kept with the output until that is written, so that it is never made twice."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

from choicerank_spark.core.loop import Progress
from choicerank_spark.core.notes import log
from choicerank_spark.inputs.graph import Graph
from choicerank_spark.options.settings import Settings
from choicerank_spark.outputs import summary as summaries
from choicerank_spark.outputs.checkpoints import FREE
from choicerank_spark.storage.workspace import Workspace
from choicerank_spark.version import __version__

# `evaluate` makes a second fit, with costs.
STAGES = ("fitted", "costed")
_RECORD = "fit.json"
_TABLES = ("nodes", "intervals")


@dataclass(frozen=True)
class Fitted:
    """All that is needed, beside the graph, to write a fit's output."""

    tables: dict[str, Any]  # the node table as `nodes`, and perhaps the edges' `intervals`
    facts: dict[str, Any]
    progress: Progress


class FittedState:
    """Holds the tables of `Fitted` and, written last, `fit.json`, at a stage of an output's site.

    Unlike `SavedState` it never stops a run: one for other inputs or parameters replaces it.
    """

    def __init__(
        self, site: Any, stage: str, graph: Graph, settings: Settings, groups: bool
    ) -> None:
        self._site, self._stage = site, stage
        asked = summaries.plain(dataclasses.asdict(settings))
        self._estimate = {
            "digest": graph.digest,
            "columns": [*graph.vertices.columns, *graph.edges.columns],
            **{name: value for name, value in asked.items() if name not in FREE},
        }
        self._wishes = {"version": __version__, "groups": groups, **{k: asked[k] for k in FREE}}

    def load(self) -> tuple[Fitted, bool] | None:
        """Return this graph's fit, and whether it is all that is asked for or only a start."""
        place = self._site.part(_RECORD, self._stage)
        record = summaries.loads(place.read_text(), place) if place.exists() else None
        if record is None:
            return None
        parts = {name: self._site.part(name, self._stage) for name in record["rows"]}
        if any(self._estimate.get(name) != x for name, x in record["estimate"].items()):
            log.info("The unwritten fit in %s has other inputs or parameters.", place)
            return None
        if any(self._site.count(part) != record["rows"][name] for name, part in parts.items()):
            log.warning("The unwritten fit in %s is damaged, so it is made again.", place)
            return None
        tables = {name: self._site.read(part) for name, part in parts.items()}
        fitted = Fitted(tables, record["facts"], Progress(**record["progress"]))
        is_all = record["wishes"] == self._wishes and record["estimate"] == self._estimate
        return fitted, is_all and ("intervals" in tables) == bool(self._wishes["interval"])

    def save(self, fitted: Fitted, workspace: Workspace) -> Fitted:
        """Store a fit, and return it with tables that read what was stored."""
        clear(self._site, self._stage)
        parts = {name: self._site.part(name, self._stage) for name in fitted.tables}
        for name, part in parts.items():
            self._site.write(part, fitted.tables[name], workspace)
        sizes = fitted.facts["sizes"]
        record = {
            "estimate": self._estimate,
            "wishes": self._wishes,
            "rows": {name: sizes["nodes" if name == "nodes" else "edges"] for name in parts},
            "facts": fitted.facts,
            "progress": dataclasses.asdict(fitted.progress),
        }
        text = summaries.dumps(summaries.stamped("fit", record))
        self._site.part(_RECORD, self._stage).write_text(text)
        tables = {name: self._site.read(part) for name, part in parts.items()}
        return dataclasses.replace(fitted, tables=tables)


def clear(site: Any, *stages: str) -> None:
    """Remove what is stored at these stages."""
    for stage in stages:
        site.discard((_RECORD, *_TABLES), stage)
