"""`show`: look into a stored output, with no Spark if it is on this machine."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from choicerank_spark.core.notes import log
from choicerank_spark.display.browsing import Browsable, require_writable_file
from choicerank_spark.display.lookup import Lookup
from choicerank_spark.errors import counted
from choicerank_spark.options.calls import ShowCall, with_signature_of
from choicerank_spark.options.data import local_path_or_none
from choicerank_spark.options.run_options import DEFAULT_TOP
from choicerank_spark.outputs.result import Result, local_result, stored_result
from choicerank_spark.spark import session
from choicerank_spark.storage.typed_tables import is_path


@with_signature_of(ShowCall)
def show(call: ShowCall) -> Lookup:
    """Look up the busiest edges of an output, or where a node's traffic comes from and goes.

    Parameters
    ----------
    output
        What `fit`, `predict`, `invert` or `prepare` wrote: a folder or `table:<name>`.
    node
        An id or a name. One that the output lacks raises InputError, with suggestions.
    spark
        The session to read with. A folder on this machine needs none.
    **options
        The flags of `choicerank show`, with underscores.
    """
    for file in filter(None, (call.csv, call.report)):
        require_writable_file(file, call.overwrite)
    result: Browsable
    if call.spark is None and not needing_spark(call.output, call.against):
        result = local_result(local_folder(call.output) or call.output)
    else:
        spark = call.spark or session.get_session()
        result = stored_result(spark, call.output)
    picked: dict[str, Any] = {"edges_where": call.edges_where, "against": call.against}
    found = result.look_up(call.node, call.top or DEFAULT_TOP, **picked)
    if call.csv:
        rows = result.to_csv(call.csv, call.node, top=call.top, overwrite=call.overwrite, **picked)
        log.info("Wrote %s to %s.", counted(rows, "edge"), call.csv)
    if call.report:
        result.to_report(call.report, overwrite=call.overwrite, edges_where=call.edges_where)
        log.info("Wrote %s.", call.report)
    return found


def needing_spark(output: object, against: object) -> object:
    """Return the first of the outputs and results that only Spark can read, or None."""
    for source in (output, *(against if isinstance(against, list | tuple) else [against])):
        if isinstance(source, Result) or (is_path(source) and not local_folder(source)):
            return source
    return None


def local_folder(output: str | os.PathLike[str]) -> Path | None:
    """Return an output's folder on this machine, or None if it is for Spark to find."""
    path = local_path_or_none(output)
    # To a cluster's session a plain path may be one on HDFS.
    return Path(path) if path and (os.path.exists(path) or not session.is_provided()) else None
