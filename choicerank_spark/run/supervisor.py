"""Fit a checked graph: choose an engine, run the solver on it, and survive what can go wrong."""

from __future__ import annotations

import contextlib
import dataclasses
from dataclasses import dataclass
from functools import partial
from typing import Any

from choicerank_spark.core import gibbs, support, traffic
from choicerank_spark.core.loop import Progress
from choicerank_spark.core.notes import Notes, log, log_round
from choicerank_spark.core.procedure import estimate, first_progress
from choicerank_spark.engines.choose import choose, obstacle, open_engine
from choicerank_spark.engines.frames import lineage
from choicerank_spark.engines.frames.graphframes import require_graphframes
from choicerank_spark.errors import InputError, SetupError
from choicerank_spark.inputs.graph import Graph, merge_repeats, starting_from
from choicerank_spark.options.groups import EngineOptions
from choicerank_spark.options.settings import Settings
from choicerank_spark.outputs import tables as results
from choicerank_spark.outputs.checkpoints import SavedState
from choicerank_spark.outputs.kept_fit import Fitted, FittedState
from choicerank_spark.run.context import Job
from choicerank_spark.spark.room import Room, join_hint

ON_DRIVER = ("local", "blocks")


@dataclass(frozen=True)
class Solved:
    """The output tables, still to be computed, and the facts for the summary."""

    vertices: Any
    edges: Any
    facts: dict[str, Any]


def require_engine(spark: Any, engine: str, settings: Settings) -> None:
    """Refuse an engine that cannot do the job, before any data is read."""
    if settings.interval and engine not in ("auto", *ON_DRIVER):
        raise InputError(
            f"--interval needs the node table on the driver, which the {engine} engine avoids. "
            "Use --engine local or --engine blocks."
        )
    if engine == "graphframes":
        require_graphframes(spark)


def solve(
    job: Job,
    graph: Graph,
    settings: Settings,
    options: EngineOptions,
    state: SavedState | None = None,
    groups: bool = False,
    stage: str = "fitted",
    within_groups: bool = False,
) -> Solved:
    """Estimate the strengths, from saved state if there is any.

    A converged fit is kept at a `stage` of the job's output. See `support` for `within_groups`.
    """
    kept = FittedState(job.output.site, stage, graph, settings, groups) if job.output else None
    earlier, is_all = (kept and kept.load()) or (None, False)
    if earlier and is_all:
        return _resumed(job, graph, earlier)
    if not settings.has_prior:
        _require_support(job, graph, settings, within_groups)
    name, reason = choose(options.engine, graph, job.spark, bool(settings.interval))
    log.info("Engine: %s (%s).", name, reason)
    state = state or SavedState(None, graph.digest, settings, 0)

    def attempt(durable: bool, earlier: Fitted | None) -> Solved:
        begun, progress = _starting_point(job, graph, settings, state, earlier)
        chosen = {"engine": name, "engine_reason": reason, "resumed_after": len(progress.history)}
        with open_engine(name, begun, job.workspace, job.notes, options.partitions, durable) as (
            engine,
            merged,
        ):

            def observe(progress: Progress) -> None:
                log_round(progress.history[-1])
                state.save_if_due(engine, progress)

            facts = {**chosen, **estimate(engine, settings, job.notes, progress, observe, groups)}
            keep = partial(_keep, job, engine, progress, kept, state)
            columns = [*results.NODE_COLUMNS, *(["group"] if groups else [])]
            if not settings.interval:
                return _tables(job, merged, keep(facts, nodes=engine.export(columns)))
            if kept:  # the draws take far longer than the fit
                keep(facts, nodes=engine.export(columns))
            facts["intervals"], intervals = gibbs.sample(engine, settings, job.notes)
            nodes = engine.export(columns + results.INTERVAL_COLUMNS)
            return _tables(job, merged, keep(facts, nodes=nodes, intervals=intervals))

    try:
        return attempt(False, earlier)
    except Exception as error:
        if not lineage.was_lost(error):
            raise
    job.notes.warn("An executor was lost with part of the node table; went on with it in files.")
    # The first attempt may have replaced what was kept.
    return attempt(True, found[0] if (found := kept and kept.load()) else None)


def find_support(
    job: Job, graph: Graph, settings: Settings, adjusted: Any = None, cautious: bool = True
) -> dict[str, Any] | str:
    """Return the findings of `support.describe`, or the reason that the graph is too large.

    `adjusted` is a `local` engine that already holds the graph and its adjusted traffic.
    """
    too_large = obstacle("local", graph, Room.of(job.spark, cautious), support.EDGE_BYTES)
    if too_large:
        return too_large
    if adjusted is not None:
        return support.describe(adjusted)
    with open_engine("local", graph, job.workspace, job.notes) as (engine, _):
        traffic.adjust(engine, settings, Notes(quiet=True))
        return support.describe(engine)


def _require_support(job: Job, graph: Graph, settings: Settings, within_groups: bool) -> None:
    """Refuse a fit without a prior unless its estimate exists."""
    found = find_support(job, graph, settings, cautious=False)
    if isinstance(found, str):
        raise SetupError(
            f"A fit without a prior is first checked by maximum flow, and {found}. "
            "Use a weak prior instead, such as --alpha 1.001 --beta 0.001."
        )
    support.require_maximum_likelihood(found, within_groups)


def _starting_point(
    job: Job, graph: Graph, settings: Settings, state: SavedState, earlier: Fitted | None
) -> tuple[Graph, Progress]:
    """Return the graph and the progress, from the furthest that any earlier run got."""
    saves = [saved] if (saved := state.load(job.spark)) else []
    if earlier is not None and len(earlier.progress.history) < settings.round_limit:
        saves.append((earlier.tables["nodes"].select("id", "strength"), earlier.progress))
    if not saves:
        return graph, first_progress(settings)
    strengths, progress = max(saves, key=lambda save: len(save[1].history))
    log.info("Resuming after round %d, from saved state.", len(progress.history))
    return starting_from(graph, strengths, "the saved state"), progress


def _keep(
    job: Job,
    engine: Any,
    progress: Progress,
    kept: FittedState | None,
    state: SavedState,
    facts: dict[str, Any],
    **tables: Any,
) -> Fitted:
    """Store what an engine exported: with the output if the fit converged, else in scratch."""
    if kept is None or not progress.converged:
        staged = {name: job.workspace.stage(x, name, keep=True) for name, x in tables.items()}
        return Fitted(staged, facts, progress)
    try:
        return kept.save(Fitted(tables, facts, progress), job.workspace)
    except Exception:
        with contextlib.suppress(Exception):  # --checkpoint-dir may be on a store that is still up
            state.save(engine, progress)
        raise


def _resumed(job: Job, graph: Graph, fitted: Fitted) -> Solved:
    """Return the tables of a fit that an earlier run finished and did not get to write."""
    facts = {**fitted.facts, "resumed_after": fitted.facts["rounds"]}
    log.info("An earlier run converged after round %d; writing its result.", facts["rounds"])
    for warning in facts["warnings"]:
        job.notes.warn(warning)
    if repeats := graph.edge_rows - facts["sizes"]["edges"]:
        graph = merge_repeats(graph, repeats, job.notes)
    return _tables(job, graph, dataclasses.replace(fitted, facts=facts))


def _tables(job: Job, graph: Graph, fitted: Fitted) -> Solved:
    nodes, facts, size = fitted.tables["nodes"], fitted.facts, fitted.facts["sizes"]["nodes"]
    how = join_hint(job.spark, results.joined_bytes(graph, size))
    if how == "broadcast" and facts["engine"] not in ON_DRIVER:
        how = "shuffle_hash"  # these engines bring nothing of size n to the driver
    decay = facts["costs"]["decay"] if facts["costs"] else 0.0
    edges = results.edge_table(nodes, graph, decay, how, fitted.tables.get("intervals"))
    return Solved(results.vertex_table(nodes, graph, size == graph.vertex_rows), edges, facts)
