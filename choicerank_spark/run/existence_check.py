"""Find out by maximum flow whether a graph's traffic has a maximum-likelihood estimate."""

from __future__ import annotations

from choicerank_spark.core.engine import DriverEngine
from choicerank_spark.core.feasibility import existence
from choicerank_spark.engines.choose import open_engine, why_unusable
from choicerank_spark.errors import SetupError
from choicerank_spark.inputs.graph.checking import Graph
from choicerank_spark.options.settings import Settings
from choicerank_spark.run.context import Run
from choicerank_spark.spark.resources import Resources
from choicerank_spark.summary import Summary


def why_too_large(run: Run, graph: Graph, cautious: bool = True) -> str | None:
    """Return why the maximum flow does not fit on the driver, or None if it does."""
    resources = Resources.of(run.session, cautious)
    return why_unusable("local", graph, resources, existence.MAX_FLOW_BYTES_PER_EDGE)


def find_existence(run: Run, graph: Graph, settings: Settings) -> Summary:
    """Return the summary's `flow` and `maximum_likelihood`, from a `local` engine of its own."""
    with open_engine("local", graph, run.workspace, run.notes) as (engine, _):
        assert isinstance(engine, DriverEngine)
        return existence.adjust_and_describe(engine, settings)


def require_maximum_likelihood(
    run: Run, graph: Graph, settings: Settings, within_groups: bool
) -> None:
    """Refuse a fit without a prior unless its estimate exists."""
    if reason := why_too_large(run, graph, cautious=False):
        raise SetupError(
            f"A fit without a prior is first checked by maximum flow, and {reason}. "
            "Use a weak prior instead, such as --alpha 1.001 --beta 0.001."
        )
    existence.require_maximum_likelihood(find_existence(run, graph, settings), within_groups)
