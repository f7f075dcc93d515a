"""Functions on Arrow arrays that give what Spark gives, where pyarrow's own would not."""

from __future__ import annotations

import contextlib
import itertools
import re
import time
from collections.abc import Callable
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from choicerank_spark.relations.batch import Values
from choicerank_spark.relations.types import TEXT

_INTEGER = r"^[+-]?\d{1,38}$"
_DOUBLE = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


def with_one_type(*values: Values) -> list[Values]:
    """Widen numbers to a common type, and give that type to nulls that have none."""
    kinds = {x.type for x in values} - {pa.null()}
    if len(kinds) > 1:
        kinds = {pa.int64() if all(map(pa.types.is_integer, kinds)) else pa.float64()}
    return [cast(x, kind) for kind in kinds or [pa.null()] for x in values]


def cast(values: Values, kind: pa.DataType) -> Values:
    """Convert values. One that does not convert becomes null."""
    source = values.type
    if source == kind:
        return values
    if isinstance(values, pa.Scalar):
        return cast(pa.repeat(values, 1), kind)[0]
    if values.null_count == len(values):
        return pa.nulls(len(values), kind)
    if kind == TEXT:
        return _as_text(values)
    if (pa.types.is_floating(kind) or pa.types.is_timestamp(kind)) and source != TEXT:
        return values.cast(kind, safe=False)
    if pa.types.is_floating(source):
        return if_else(pc.less(pc.abs(values), 2.0**63), values).cast(kind, safe=False)
    with contextlib.suppress(pa.ArrowException):
        return values.cast(kind)
    return _parsed(cast(values, TEXT), kind)


def on_distinct(function: Callable[[str], str | None], texts: pa.Array) -> pa.Array:
    """Apply a Python function, once to each distinct text."""
    encoded = texts.dictionary_encode()
    return pa.array(map(function, encoded.dictionary.to_pylist()), TEXT).take(encoded.indices)


def groups(texts: pa.Array, pattern: str) -> pa.StructArray:
    """Return the groups of each text's first match, named by their numbers."""
    numbers = itertools.count(1)
    named = re.sub(r"(?<!\\)\((?!\?)", lambda _: f"(?P<g{next(numbers)}>", pattern)
    return pc.extract_regex(texts, named)


def group(texts: pa.Array, found: pa.StructArray, number: int) -> pa.Array:
    """Return one group from the result of `groups`. It is empty where nothing matches."""
    return if_else(texts.is_valid(), cast(found.flatten()[number - 1], TEXT).fill_null(""))


def translate(texts: pa.Array, old: str, new: str) -> pa.Array:
    """Replace characters by those at the same place in `new`, and delete those beyond its end."""
    is_ascii = pc.all(pc.string_is_ascii(texts)).as_py()
    pairs = list(itertools.zip_longest(old, new, fillvalue=""))
    # Deletions come first, since a character that is deleted may also be another's replacement.
    for before, after in sorted(pairs, key=lambda pair: bool(pair[1])):
        if before != after and (before.isascii() or not is_ascii):
            texts = pc.replace_substring(texts, before, after)
    return texts


def is_numeral(texts: pa.Array, digits: int) -> pa.Array:
    """Test whether each text is at most this many digits, with no leading zero."""
    length = pc.binary_length(texts)
    is_plain = pc.or_(pc.equal(length, 1), pc.invert(pc.starts_with(texts, "0")))
    return pc.and_(pc.and_(pc.ascii_is_decimal(texts), pc.less_equal(length, digits)), is_plain)


def url_decode(texts: pa.Array) -> pa.Array:
    """Undo percent-encoding. Bytes that are not UTF-8 become U+FFFD."""
    is_encoded = pc.match_substring(texts, "%")
    return pc.coalesce(on_distinct(unquote, if_else(is_encoded, texts)), texts)


def remainder(values: Values, divisor: Values) -> pa.Array:
    """Return what is left of a division, with the sign of the values."""
    with np.errstate(invalid="ignore"):
        left = np.fmod(np.asarray(values.fill_null(0)), divisor.as_py())
    return if_else(values.is_valid(), pa.array(left))


def divide(values: Values, divisor: Values) -> Values:
    """Divide as doubles. A divisor of 0 gives null."""
    values, divisor = (cast(x, pa.float64()) for x in (values, divisor))
    return pc.divide(values, if_else(pc.not_equal(divisor, 0.0), divisor))


def days_since_1970(*parts: pa.Array) -> pa.Array:
    """Count the days to each year, month and day. A date that does not exist gives null."""
    year, month, day = (np.asarray(x.fill_null(0), np.int64) for x in parts)
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    first, after = (x.astype("datetime64[D]").astype(np.int64) for x in (months, months + 1))
    exists = (year >= 1000) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= after - first)
    return pa.array(first + day - 1, mask=~exists)


def if_else(test: Values, yes: Values, no: Values = pa.NA) -> Values:
    """Choose between values. Slices are copied, since older pyarrow turns their text to zeros."""
    copies = (pa.concat_arrays([x]) if getattr(x, "offset", 0) else x for x in (yes, no))
    return pc.if_else(test, *with_one_type(*copies))


def _parsed(texts: pa.Array, kind: pa.DataType) -> pa.Array:
    texts, is_double = pc.utf8_trim_whitespace(texts), pa.types.is_floating(kind)
    texts = if_else(pc.match_substring_regex(texts, _DOUBLE if is_double else _INTEGER), texts)
    texts = pc.utf8_ltrim(texts, "+")
    if not pa.types.is_decimal(kind):
        with contextlib.suppress(pa.ArrowException):
            return texts.cast(kind)
    limit = 10**kind.precision if pa.types.is_decimal(kind) else 2 ** (kind.bit_width - 1)
    numbers = (x and int(x) for x in texts.to_pylist())
    return pa.array([x if x is not None and -limit <= x < limit else None for x in numbers], kind)


def _as_text(values: pa.Array) -> pa.Array:
    if pa.types.is_timestamp(values.type):
        return pc.replace_substring_regex(_wall_clock(values).cast(TEXT), r"\.?0{1,6}$", "")
    if pa.types.is_time(values.type) or pa.types.is_duration(values.type):
        encoded = values.dictionary_encode()
        return pa.array(map(str, encoded.dictionary.to_pylist()), TEXT).take(encoded.indices)
    try:
        return values.cast(TEXT)
    except pa.ArrowException:  # such as lists
        return pa.array([x if x is None else str(x) for x in values.to_pylist()], TEXT)


def _wall_clock(times: pa.Array) -> pa.Array:
    """Show instants in this machine's time zone, which is that of a Spark started here."""
    micros = times.cast(pa.int64())
    if times.type.tz:
        quarters = pc.divide(micros, 900 * 10**6).dictionary_encode()
        offsets = [time.localtime(900 * x).tm_gmtoff for x in quarters.dictionary.to_pylist()]
        micros = pc.add(micros, pc.multiply(pa.array(offsets).take(quarters.indices), 10**6))
    return micros.cast(pa.timestamp("us"))
