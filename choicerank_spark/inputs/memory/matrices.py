"""Read and check a graph that is in memory: a matrix or a NetworkX graph, and values by node."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from choicerank_spark.core.columns import Floats, Ints, Values
from choicerank_spark.core.engine import EdgeArrays
from choicerank_spark.core.notes import Notes
from choicerank_spark.core.weights import held_out
from choicerank_spark.errors import MAX_EXAMPLES, InputError, counted, listing
from choicerank_spark.inputs.graph import sample_rules
from choicerank_spark.inputs.memory.labels import LabelledMatrix, NodeIds
from choicerank_spark.inputs.sources.allowed_values import (
    ALLOWED_VALUES,
    LARGEST_FLOAT,
    SMALLEST_FLOAT,
)
from choicerank_spark.options.settings import Settings
from choicerank_spark.summary import Sample

if TYPE_CHECKING:
    from choicerank_spark.options.data import Matrix, PerNode, PerPair


# NumPy copes with a prior of any size. A node that a warm start lacks has 0.
_RANGES = {
    **ALLOWED_VALUES,
    "alpha": replace(ALLOWED_VALUES["alpha"], low=np.nextafter(1, 2), high=LARGEST_FLOAT),
    "beta": replace(ALLOWED_VALUES["beta"], low=SMALLEST_FLOAT, high=LARGEST_FLOAT),
    "warm_start": ALLOWED_VALUES["count"],
    "sample": ALLOWED_VALUES["count"],
}


def weights_of(graph: Matrix) -> sparse.csr_matrix:
    """Return a graph's matrix as CSR, with exactly one entry for each edge."""
    try:
        matrix = sparse.csr_matrix(graph, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(
            "The graph must be a matrix of numbers, a NetworkX graph, or a table with the columns "
            "src and dst (src_column and dst_column name others)."
        ) from None
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            f"The matrix must be square; got the shape {matrix.shape}. "
            "If it is a table of edges, name its ends with src_column and dst_column."
        )
    if not matrix.has_canonical_format or not matrix.data.all():
        matrix = matrix.copy()  # the caller's matrix may share its arrays
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    if not matrix.nnz:
        raise InputError("The graph is empty: it has no edges.")
    return matrix


def edges_of(matrix: sparse.csr_matrix, ids: NodeIds, values: Mapping[str, Matrix]) -> EdgeArrays:
    """Return the edges by source, with a column for each matrix of costs or of a feature."""
    src = np.repeat(np.arange(len(ids), dtype=np.int32), np.diff(matrix.indptr))
    edges: EdgeArrays = {"src": src, "dst": matrix.indices}
    if (matrix.data != 1).any():
        edges["weight"] = checked("weight", matrix.data, ids, src)
    return edges | values_on(edges, ids, values)


def values_on(edges: EdgeArrays, ids: NodeIds, values: Mapping[str, Matrix]) -> EdgeArrays:
    """Return each matrix's values at the edges."""
    columns = {}
    for column, given in values.items():
        role = "cost" if column == "cost" else "feature"
        found = _square(role, given, len(ids))[edges["src"], edges["dst"]]
        columns[column] = checked(role, np.asarray(found).ravel(), ids, edges["src"])
    return columns


def add_sample(
    sample: Matrix | PerPair, ids: NodeIds, edges: EdgeArrays, seed: int, notes: Notes
) -> Sample:
    """Add a sample's counts to the edges as `sample.with_sample` does, and return its sizes."""
    if isinstance(sample, Mapping):
        number = {node: k for k, node in enumerate(ids)}
        try:
            ends = [[number.setdefault(x, len(number)) for x in (a, b)] for a, b in sample]
            counts = np.array(list(sample.values()), dtype=np.float64)
        except (TypeError, ValueError):
            raise InputError("sample must map pairs of a source and a target to counts.") from None
        ids, rows = list(number), np.array(ends, dtype=np.int64).reshape(-1, 2).T
        sample = sparse.coo_matrix((counts, tuple(rows)), shape=(len(ids), len(ids)))
    matrix = _square("sample", sample, len(ids))
    pairs = matrix.tocoo(copy=True)
    pairs.sum_duplicates()
    checked("sample", pairs.data, ids, pairs.row)
    edges["sample_count"] = edge_counts = np.asarray(matrix[edges["src"], edges["dst"]]).ravel()
    whole = np.minimum(edge_counts, 2.0**62).astype(np.int64)
    edges["held_out_count"] = (
        np.random.default_rng(seed).binomial(whole, held_out.HELD_OUT_SHARE) * 1.0
    )
    on_edges = (edges["src"].astype(np.int64) * len(ids) + edges["dst"])[edge_counts > 0]
    is_stray = ~np.isin(pairs.row.astype(np.int64) * len(ids) + pairs.col, on_edges)
    stray = np.flatnonzero(is_stray & (pairs.data > 0))
    busiest = stray[np.argsort(-pairs.data[stray], kind="stable")[:MAX_EXAMPLES]]
    examples = [(ids[pairs.row[k]], ids[pairs.col[k]]) for k in busiest]
    sizes = (len(on_edges), float(edge_counts.sum())), (len(stray), float(pairs.data[stray].sum()))
    return sample_rules.describe(*sizes, examples, notes)


def read_traffic(
    traffic: Mapping[str, PerNode], ids: NodeIds, edges: EdgeArrays, settings: Settings
) -> dict[str, Values]:
    """Return the node columns of the traffic, and `listed`."""
    columns, listed = {}, np.zeros(len(ids), bool)
    for role, given in traffic.items():
        name = "traffic_in" if role == "traffic" else role
        values = _numbers(name, given, ids, 0.0)
        absent = np.isnan(values) & (settings.missing_traffic is not None)
        if isinstance(given, Mapping):
            absent |= np.array([k not in given for k in range(len(ids))])
        columns[role] = checked(name, np.where(absent, 0.0, values), ids, np.arange(len(ids)))
        listed |= ~absent
    if listed.all():
        return {**columns, "listed": 1.0}
    # As with tables, only a node on an edge can lack its row.
    on_edges = np.zeros(len(ids), bool)
    on_edges[edges["src"]] = on_edges[edges["dst"]] = True
    is_unknown = on_edges & ~listed & (on_edges & listed).any()
    return {**columns, "listed": np.where(is_unknown, 0.0, 1.0)}


def read_nodes(
    role: str, given: PerNode, ids: NodeIds, otherwise: float, may_be_nan: bool
) -> Floats:
    """Return a value for each node, from an array or a mapping from some of their numbers."""
    values = _numbers(role, given, ids, otherwise)
    values = np.where(np.isnan(values), otherwise, values) if may_be_nan else values
    return checked(role, values, ids, np.arange(len(ids)))


def _numbers(role: str, given: PerNode, ids: NodeIds, otherwise: float) -> Floats:
    listed = (
        [given.get(k, otherwise) for k in range(len(ids))] if isinstance(given, Mapping) else given
    )
    try:
        values = np.asarray(listed, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(
            f"{role} must hold numbers, in an array or a mapping from nodes."
        ) from None
    if values.shape != (len(ids),):
        raise InputError(f"{role} has the shape {values.shape}, and the graph {len(ids)} nodes.")
    return values


def from_networkx(
    graph: Any, weight: str | None, values: Mapping[str, Matrix | str]
) -> LabelledMatrix:
    """Read a NetworkX graph, with those of the `values` that name an attribute."""
    ids = range(len(graph)) if set(graph) == set(range(len(graph))) else list(graph)
    number = {node: k for k, node in enumerate(ids)}
    directed = graph if graph.is_directed() else graph.to_directed(as_view=True)
    links = list(directed.edges(data=True))
    src, dst = (np.array([number[link[end]] for link in links], dtype=np.int64) for end in (0, 1))

    def attribute(name: str | None, otherwise: float = np.nan) -> Floats:
        try:
            return np.array([link[2].get(name, otherwise) for link in links], dtype=np.float64)
        except (TypeError, ValueError):
            raise InputError(
                f"The edges' {name!r} must be numbers. Give a category as features of 0 or 1."
            ) from None

    named = {k: attribute(x) for k, x in values.items() if isinstance(x, str)}
    # Repeated edges merge: their weights add, and their values average by weight.
    weights = checked("weight", attribute(weight, 1.0), ids, src)
    matrix = sparse.csr_matrix((weights, (src, dst)), shape=(len(ids), len(ids)))
    sums = {k: sparse.csr_matrix((weights * x, (src, dst)), matrix.shape) for k, x in named.items()}
    return LabelledMatrix(ids, matrix, {k: x.multiply(matrix.power(-1)) for k, x in sums.items()})


def _square(role: str, given: object, nodes: int) -> sparse.csr_matrix:
    try:
        matrix = sparse.csr_matrix(given, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(
            f"{role} must be a matrix of numbers. Only tables and NetworkX have named values."
        ) from None
    if matrix.shape != (nodes, nodes):
        raise InputError(f"{role} has the shape {matrix.shape}, and the graph {(nodes, nodes)}.")
    return matrix


def checked(role: str, values: Floats, ids: NodeIds, nodes: Ints) -> Floats:
    """Refuse values outside their range, naming the `nodes` that they belong to."""
    allowed = _RANGES[role]
    bad = ~((values >= allowed.low) & (values <= allowed.high))
    if bad.any():
        examples = listing(ids[int(k)] for k in nodes[bad][:MAX_EXAMPLES])
        count = counted(int(np.count_nonzero(bad)), "place")
        raise InputError(f"{role} is {allowed.fault} in {count}, e.g. at {examples}. {allowed.fix}")
    return values
