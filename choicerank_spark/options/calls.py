"""The arguments of each public function: its tables, and the groups of options that it takes.

A class here is at once the function's signature, for editors and type checkers, and the list of
its command's flags.
"""

from __future__ import annotations

import difflib
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, Field, dataclass, fields
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar, cast

from choicerank_spark.errors import InputError
from choicerank_spark.options.column_names import (
    ChangeColumns,
    CountColumns,
    EdgeColumns,
    GraphColumns,
    RawColumns,
    TargetColumns,
    TrafficColumns,
    WeightColumns,
)
from choicerank_spark.options.declare import OptionGroup, parse_names
from choicerank_spark.options.run_options import (
    EngineOptions,
    FitOptions,
    OutputOptions,
    ScratchOptions,
    ShowOptions,
)
from choicerank_spark.options.settings import Settings, StoppingOptions
from choicerank_spark.options.table_options import (
    ChangeOptions,
    DecimalMark,
    DrawnSampleOptions,
    FilterOptions,
    NetworkOptions,
    PartOptions,
    RawFormat,
    SampleOptions,
    TableOptions,
    TextOptions,
    TrafficTables,
)

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from choicerank_spark.options.data import (
        HasSummary,
        HasTables,
        InMemoryTable,
        Matrix,
        NetworkXGraph,
        Path,
        PerNode,
        PerPair,
        Source,
    )

P = ParamSpec("P")
R = TypeVar("R")
C = TypeVar("C", bound="Call")
G = TypeVar("G", bound=OptionGroup)


@dataclass(frozen=True)
class Call:
    """The arguments of one call of a public function.

    A subclass lists this class first among its bases, and then its groups of options.
    """

    def __post_init__(self) -> None:
        for group in self.option_groups():
            self.part(group)

    @classmethod
    def option_groups(cls) -> list[type[OptionGroup]]:
        """Return the groups of options that this call takes."""
        return [base for base in cls.__bases__ if issubclass(base, OptionGroup)]

    @classmethod
    def option_fields(cls) -> list[Field[Any]]:
        """Return the declaration of each option in those groups."""
        return [x for group in cls.option_groups() for x in fields(group)]

    def part(self, group: type[G], **changes: object) -> G:
        """Return one group of options, checked. Any that this call lacks have their defaults."""
        own = {x.name: getattr(self, x.name) for x in fields(group) if hasattr(self, x.name)}
        return group(**(own | changes))

    def settings(self, **changes: object) -> Settings:
        """Return the options of the model. A column of α or of β counts as a given prior."""
        settings, names = self.part(Settings, **changes), self.part(TrafficColumns)
        return settings.with_prior_for(1.0) if names.alpha_column or names.beta_column else settings

    def graph_options(self, settings: Settings) -> GraphOptions:
        """Return the options that say how this call's graph is read."""
        columns, tables = self.part(GraphColumns), self.part(TableOptions)
        learning, traffic = self.part(SampleOptions), self.part(TrafficTables)
        by = parse_names(self.part(PartOptions).by) if isinstance(self, PartOptions) else None
        has_network = self.part(NetworkOptions).network is not None
        return GraphOptions(settings, columns, tables, learning, by, traffic, has_network)


@dataclass(frozen=True)
class GraphOptions:
    """All that decides how the tables of a graph are read and checked."""

    settings: Settings
    columns: GraphColumns
    tables: TableOptions
    learning: SampleOptions
    # The user's names for the key columns, or None if the command has no --by.
    by: Sequence[str] | None
    traffic: TrafficTables
    has_network: bool

    @property
    def is_inversion(self) -> bool:
        """Tell whether the graph is for `invert`, which reads only the columns that it names."""
        return self.by is None


@dataclass(frozen=True)
class FitCall(
    Call,
    Settings,
    TrafficTables,
    PartOptions,
    TableOptions,
    NetworkOptions,
    SampleOptions,
    EngineOptions,
    FitOptions,
    OutputOptions,
    ScratchOptions,
    TextOptions,
    GraphColumns,
):
    """The arguments of `fit`."""

    vertices: Source | HasTables | None = None
    edges: Source | None = None
    _: KW_ONLY
    output: Path | None = None
    spark: SparkSession | None = None


@dataclass(frozen=True)
class CheckCall(
    Call,
    Settings,
    TrafficTables,
    PartOptions,
    TableOptions,
    NetworkOptions,
    SampleOptions,
    EngineOptions,
    ScratchOptions,
    TextOptions,
    GraphColumns,
):
    """The arguments of `check`."""

    vertices: Source | HasTables | None = None
    edges: Source | None = None
    _: KW_ONLY
    spark: SparkSession | None = None


@dataclass(frozen=True)
class InvertCall(
    Call,
    StoppingOptions,
    TableOptions,
    EngineOptions,
    OutputOptions,
    ScratchOptions,
    TextOptions,
    EdgeColumns,
    WeightColumns,
    TargetColumns,
):
    """The arguments of `invert_steady_state`."""

    vertices: Source | HasTables | None = None
    edges: Source | None = None
    _: KW_ONLY
    output: Path | None = None
    spark: SparkSession | None = None


@dataclass(frozen=True)
class PrepareCall(
    Call,
    FilterOptions,
    OutputOptions,
    ScratchOptions,
    TextOptions,
    EdgeColumns,
    CountColumns,
    RawColumns,
):
    """The arguments of `prepare`."""

    input: Source
    _: KW_ONLY
    format: RawFormat
    output: Path | None = None
    spark: SparkSession | None = None


@dataclass(frozen=True)
class EvaluateCall(
    Call,
    Settings,
    PartOptions,
    NetworkOptions,
    SampleOptions,
    DrawnSampleOptions,
    EngineOptions,
    OutputOptions,
    ScratchOptions,
    TextOptions,
    GraphColumns,
    CountColumns,
):
    """The arguments of `evaluate`."""

    transitions: Source | HasTables
    _: KW_ONLY
    vertices: Source | None = None
    model: Path | HasTables | None = None
    output: Path | None = None
    spark: SparkSession | None = None


@dataclass(frozen=True)
class PredictCall(Call, ChangeOptions, OutputOptions, ScratchOptions, TextOptions, ChangeColumns):
    """The arguments of `predict`."""

    model: Path | HasSummary
    _: KW_ONLY
    output: Path | None = None
    spark: SparkSession | None = None


@dataclass(frozen=True)
class ShowCall(Call, ShowOptions):
    """The arguments of `show`."""

    output: Path
    node: object = None
    _: KW_ONLY
    spark: SparkSession | None = None


@dataclass(frozen=True)
class MemoryCall(
    Call,
    Settings,
    TrafficTables,
    PartOptions,
    TableOptions,
    NetworkOptions,
    SampleOptions,
    GraphColumns,
):
    """The arguments of `fit_in_memory`."""

    graph: Matrix | NetworkXGraph | InMemoryTable | None = None
    traffic_in: PerNode | InMemoryTable | None = None
    traffic_out: PerNode | None = None
    _: KW_ONLY
    entries: PerNode | None = None
    exits: PerNode | None = None
    weight: str | None = None
    cost: Matrix | str | None = None
    sample: Matrix | PerPair | InMemoryTable | None = None  # type: ignore[assignment]
    decimal: DecimalMark | None = None
    features: Mapping[str, Matrix] | Sequence[str] | None = None
    warm_start: PerNode | None = None
    alpha: float | PerNode | None = None  # type: ignore[assignment]
    beta: float | PerNode | None = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        """Check nothing yet, since `Settings` would refuse a prior that is given by node."""


def with_signature_of(call: Callable[P, C]) -> Callable[[Callable[[C], R]], Callable[P, R]]:
    """Turn a function of one `Call` into a function that takes that class's fields."""
    options = [x.name for x in cast(type[Call], call).option_fields()]
    declared = inspect.signature(call).parameters
    order = [*(name for name in declared if name not in options), *options]
    signature = inspect.Signature([declared[name] for name in order])

    def decorate(body: Callable[[C], R]) -> Callable[P, R]:
        @functools.wraps(body)
        def function(*args: P.args, **kwargs: P.kwargs) -> R:
            _refuse_unknown(kwargs.keys() - declared.keys(), options)
            return body(call(*args, **kwargs))

        # For `help`, and for completion in notebooks.
        returned = body.__annotations__["return"]
        vars(function)["__signature__"] = signature.replace(return_annotation=returned)
        return function

    return decorate


def check_options(groups: Iterable[type[OptionGroup]], given: Mapping[str, object]) -> None:
    """Refuse any bad value among the options that are given, without reading any table."""
    for group in groups:
        group(**{x.name: given[x.name] for x in fields(group) if x.name in given})


def _refuse_unknown(names: Iterable[str], known: list[str]) -> None:
    for name in names:
        close = difflib.get_close_matches(name, known, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"The options are: {', '.join(known)}."
        raise InputError(f"There is no option {name!r}. {hint}")
