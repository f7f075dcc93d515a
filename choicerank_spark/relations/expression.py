"""Expressions on a table's columns. Each is defined here twice: as Spark SQL, and on Arrow.

Nulls behave as in SQL. No expression fails on a value: a bad cast or date gives null. Patterns
must be valid in both Java and RE2, so they have no lookaround and no possessive repetition.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import and_, or_
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from choicerank_spark.core.columns import Floats
from choicerank_spark.relations import kernels
from choicerank_spark.relations.batch import Batch, Computation, Values, decoded
from choicerank_spark.relations.types import TEXT, arrow_type
from choicerank_spark.spark import formula_sql as formulas

Operand: TypeAlias = "Expression | str | float | bool | None"


def _operator(symbol: str, function: Callable[..., Values]) -> Callable[..., Expression]:
    def apply(left: Operand, right: Operand) -> Expression:
        return call(
            f"({{}} {symbol} {{}})", lambda *x: function(*kernels.with_one_type(*x)), left, right
        )

    return apply


@dataclass(frozen=True, eq=False)
class Expression:
    """A value for each row. A string that is given as an operand is a constant, not a name."""

    sql: str
    compute: Computation

    __add__ = _operator("+", pc.add)
    __sub__ = _operator("-", pc.subtract)
    __mul__ = _operator("*", pc.multiply)
    __mod__ = _operator("%", kernels.remainder)
    __lt__ = _operator("<", pc.less)
    __le__ = _operator("<=", pc.less_equal)
    __gt__ = _operator(">", pc.greater)
    __ge__ = _operator(">=", pc.greater_equal)
    __eq__ = _operator("=", pc.equal)  # type: ignore[assignment]
    __ne__ = _operator("!=", pc.not_equal)  # type: ignore[assignment]
    __or__ = _operator("OR", pc.or_kleene)

    def __and__(self, other: Expression) -> Expression:
        def compute(batch: Batch) -> Values:
            left = batch.value(self.compute)
            if isinstance(left, pa.Array) and pc.any(left, skip_nulls=False).as_py() is False:
                return left  # a cheap test then spares a costly one, as it does on Spark
            return pc.and_kleene(left, batch.value(other.compute))

        return Expression(f"({self.sql} AND {other.sql})", compute)

    def __invert__(self) -> Expression:
        return call("(NOT {})", pc.invert, self)

    def __truediv__(self, divisor: Operand) -> Expression:
        return call("try_divide({}, {})", kernels.divide, self, divisor)

    def __abs__(self) -> Expression:
        return call("abs({})", pc.abs, self)

    def __bool__(self) -> bool:
        raise TypeError("An expression has no truth value. Use & and | to combine tests.")

    def floor(self) -> Expression:
        """Round down, to a double."""
        return call("double(floor({}))", pc.floor, self.cast("double"))

    def round(self) -> Expression:
        """Round a double to a whole number, with halves away from 0."""
        return call("round({})", partial(pc.round, round_mode="half_towards_infinity"), self)

    def cast(self, kind: str) -> Expression:
        """Convert to a type by Spark's name for it. Arrow and Spark write doubles differently."""
        return call(f"try_cast({{}} AS {kind})", lambda x: kernels.cast(x, arrow_type(kind)), self)

    def is_null(self) -> Expression:
        """Test for null."""
        return call("({} IS NULL)", pc.is_null, self)

    def is_not_null(self) -> Expression:
        """Test for a value that is not null."""
        return call("({} IS NOT NULL)", pc.is_valid, self)

    def is_true(self) -> Expression:
        """Test for true, so that null counts as false."""
        return coalesce(self, False)

    def without_nan(self) -> Expression:
        """Replace NaN by null. Spark takes NaN for the largest number, and Arrow for none."""
        return when(~call("isnan({})", pc.is_nan, self), self)

    def between(self, low: float, high: float) -> Expression:
        """Test for a closed range, in which NaN never lies."""
        return (self >= low) & (self <= high)

    def is_in(self, texts: Iterable[str]) -> Expression:
        """Test text for being one of these."""
        wanted = list(texts)
        if not wanted:
            return lit(False)
        template = f"({{}} IN ({', '.join(map(_literal, wanted))}))"
        found = call(template, partial(pc.is_in, value_set=pa.array(wanted, TEXT)), self)
        return Expression(found.sql, when(self.is_not_null(), found).compute)

    def contains(self, text: str) -> Expression:
        """Test whether a text contains this one."""
        return self._with_text("contains", pc.match_substring, text)

    def starts_with(self, text: str) -> Expression:
        """Test whether a text starts with this one."""
        return self._with_text("startswith", pc.starts_with, text)

    def ends_with(self, text: str) -> Expression:
        """Test whether a text ends with this one."""
        return self._with_text("endswith", pc.ends_with, text)

    def trim(self, characters: str = " ") -> Expression:
        """Remove these characters at both ends."""
        return self._with_text("btrim", pc.utf8_trim, characters)

    def matches(self, pattern: str) -> Expression:
        """Test whether a pattern matches anywhere."""
        template = f"({{}} RLIKE {_for_java(pattern)})"
        return call(template, partial(pc.match_substring_regex, pattern=pattern), self)

    def replace(self, pattern: str, replacement: str) -> Expression:
        r"""Replace every match. In the replacement, `\1` is the first group."""
        java = _literal(re.sub(r"\\(\d)", r"$\1", replacement))
        replace = partial(pc.replace_substring_regex, pattern=pattern, replacement=replacement)
        return call(f"regexp_replace({{}}, {_for_java(pattern)}, {java})", replace, self)

    def groups(self, pattern: str, *numbers: int) -> list[Expression]:
        """Return these groups of the first match. They are empty where nothing matches."""
        found = call("", partial(kernels.groups, pattern=pattern), self)
        template = f"regexp_extract({{}}, {_for_java(pattern)}, %d)"
        return [call(template % k, partial(kernels.group, number=k), self, found) for k in numbers]

    def translate(self, old: str, new: str) -> Expression:
        """Replace characters by those at the same place in `new`, and delete the rest of `old`."""
        template = f"translate({{}}, {_literal(old)}, {_literal(new)})"
        return call(template, partial(kernels.translate, old=old, new=new), self)

    def lower(self) -> Expression:
        """Convert to lower case."""
        return call("lower({})", pc.utf8_lower, self)

    def substring(self, start: int, length: int) -> Expression:
        """Return some characters, counting from 0."""
        part = partial(pc.utf8_slice_codeunits, start=start, stop=start + length)
        return call(f"substring({{}}, {start + 1}, {length})", part, self)

    def octet_length(self) -> Expression:
        """Count a text's bytes."""
        return call("octet_length({})", pc.binary_length, self)

    def is_ascii(self) -> Expression:
        """Test whether a text has only ASCII."""
        return call("(octet_length({0}) = length({0}))", pc.string_is_ascii, self)

    def is_numeral(self, digits: int) -> Expression:
        """Test whether text is at most this many digits, with no sign and no leading zero."""
        # On Spark a cast beats a pattern, but one that fails is slow.
        is_likely = f"{{0}} >= '0' AND {{0}} < ':' AND octet_length({{0}}) <= {digits}"
        template = f"({is_likely} AND string(try_cast({{0}} AS bigint)) <=> {{0}})"
        return call(template, partial(kernels.is_numeral, digits=digits), self)

    def url_decode(self) -> Expression:
        """Undo percent-encoding. A plus and a lone % stay as they are."""
        escaped = f"regexp_replace({{}}, {_literal('%(?![0-9a-fA-F]{2})')}, '%25')"
        return call(f"url_decode(replace({escaped}, '+', '%2B'))", kernels.url_decode, self)

    def _with_text(self, name: str, function: Callable[..., Values], text: str) -> Expression:
        return call(f"{name}({{}}, {_literal(text)})", lambda x: function(x, text), self)


def col(name: str) -> Expression:
    """Refer to a column by its role. A user's own column names must never be passed here."""
    return Expression(f"`{name}`", lambda batch: batch.column(name))


def lit(value: Operand) -> Expression:
    """Make a constant. An expression stays as it is."""
    if isinstance(value, Expression):
        return value
    constant = value.item() if isinstance(value, np.generic) else value
    scalar = pa.scalar(constant, TEXT if isinstance(constant, str) else None)
    return Expression(_literal(constant), lambda _: scalar)


def call(template: str, function: Callable[..., Values], *operands: Operand) -> Expression:
    """Define an expression by its SQL, with `{}` for each operand, and its function on Arrow."""
    given = [lit(x) for x in operands]

    def compute(batch: Batch) -> Values:
        return function(*(decoded(batch.value(x.compute)) for x in given))

    return Expression(template.format(*(x.sql for x in given)), compute)


def when(test: Expression, then: Operand, otherwise: Operand = None) -> Expression:
    """Choose between two values. A test that is null counts as false."""
    passes, yes, no = test.is_true(), lit(then), lit(otherwise)

    def compute(batch: Batch) -> Values:
        mask = batch.array(passes.compute)
        needs = pc.any(mask).as_py(), not pc.all(mask).as_py()
        values = (_if_needed(batch, x, needed) for x, needed in zip((yes, no), needs, strict=True))
        return kernels.if_else(mask, *values)

    return Expression(f"if({test.sql}, {yes.sql}, {no.sql})", compute)


def coalesce(*operands: Operand) -> Expression:
    """Return the first value that is not null."""
    first, *rest = given = [lit(x) for x in operands]

    def compute(batch: Batch) -> Values:
        result = decoded(batch.array(first.compute))
        for other in rest:
            result, values = kernels.with_one_type(
                result, _if_needed(batch, other, result.null_count)
            )
            result = pc.coalesce(result, values) if result.null_count else result
        return result

    return Expression(f"coalesce({', '.join(x.sql for x in given)})", compute)


def concat(*texts: Operand) -> Expression:
    """Join texts. The result is null if any of them is."""
    template = f"concat({', '.join(['{}'] * len(texts))})"
    return call(template, lambda *x: pc.binary_join_element_wise(*x, pa.scalar("", TEXT)), *texts)


def element_at(texts: Sequence[str], position: Expression) -> Expression:
    """Return the text at a position from 0."""
    listed = _literal("\0".join(texts))  # one literal, since there may be thousands
    encoded = partial(pa.DictionaryArray.from_arrays, dictionary=pa.array(texts, TEXT))
    return call(f"get(split({listed}, {_literal(chr(0))}), {{}})", encoded, position)


def days_since_1970(year: Expression, month: Expression, day: Expression) -> Expression:
    """Count the days to a date whose year has four digits."""
    template = "bigint(unix_date(try_cast(concat({}, '-', {}, '-', {}) AS date)))"
    return call(template, kernels.days_since_1970, year, month, day)


def formula(function: Callable[[Callable[[str], Floats]], Floats | float]) -> Expression:
    """Evaluate a NumPy formula, which is given a way to get columns of numbers by name."""

    def compute(batch: Batch) -> Values:
        with np.errstate(all="ignore"):
            values = function(lambda name: batch.column(name).to_numpy(zero_copy_only=False))
        return pa.array(np.broadcast_to(values, batch.size), pa.float64())

    return Expression(formulas.sql(function(lambda name: formulas.column(f"`{name}`"))), compute)


def all_of(tests: Iterable[Expression]) -> Expression:
    """Test whether every test holds."""
    return reduce(and_, tests, lit(True))


def any_of(tests: Iterable[Expression]) -> Expression:
    """Test whether some test holds."""
    return reduce(or_, tests, lit(False))


def _if_needed(batch: Batch, expression: Expression, is_needed: bool) -> Values:
    """Compute an expression, or if no rows need it, only a null of its type."""
    if is_needed or not batch.size:
        return decoded(batch.value(expression.compute))
    empty = batch.mapped(0, lambda values: values[:0])
    return pa.scalar(None, decoded(empty.value(expression.compute)).type)


def _literal(value: str | float | bool | None) -> str:
    """Return a constant as SQL. Text is given as bytes, so that nothing in it is read as SQL."""
    if isinstance(value, str):
        return f"string(X'{value.encode(errors='replace').hex()}')"
    if value is None:
        return "NULL"
    return f"({value})" if isinstance(value, int) else formulas.sql(value)


def _for_java(pattern: str) -> str:
    """Write a pattern so that Java ends lines and folds case as RE2 does."""
    if "(?m)" not in pattern:  # Java's `$` would also match before a last line feed
        pattern = re.sub(r"(?<!\\)\$", r"\\z", pattern)
    return _literal(f"(?du){pattern}")
