"""Numbers written as text, with either decimal mark and any thousands separator."""

from __future__ import annotations

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from choicerank_spark.core.notes import log
from choicerank_spark.errors import InputError

_SPACED_THOUSANDS = "(?<=\\d)[ \u00a0\u202f\u2009'’](?=\\d{3}(\\D|$))"
_MARKS = {"point": (".", ","), "comma": (",", ".")}  # the decimal mark, then the thousands'
_EITHER = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
_PLAIN = r"^-?\d+(\.\d+)?([eE][+-]?\d+)?$"
_CONVINCING = 50


def parse_numbers(
    frame: DataFrame, roles: list[str], where: str, decimal: str | None, delimiter: str = ","
) -> DataFrame:
    """Turn text into doubles, NaN where it is no number. `<role>_text` keeps the text."""
    if not roles:
        return frame
    bare = {role: _bare(role) for role in roles}
    style = decimal or _detect(
        frame.select(F.explode(F.array(*bare.values())).alias("x")), where, delimiter
    )
    mark, thousands = _MARKS[style]
    parsed = {}
    for role, text in bare.items():
        number = F.translate(text, mark + thousands, ".").cast("double")
        parsed[role] = F.when(text.rlike(_pattern(style)), number).when(text != "", float("nan"))
    return with_numbers(frame, parsed)


def with_numbers(frame: DataFrame, numbers: dict[str, Column]) -> DataFrame:
    """Put numbers in the place of their text, which stays as `<role>_text`."""
    pairs = ((F.col(role).alias(f"{role}_text"), x.alias(role)) for role, x in numbers.items())
    rest = (name for name in frame.columns if name not in numbers)
    return frame.select(*rest, *(column for pair in pairs for column in pair))


class Plain:
    """Parses a column on the driver for as long as it is written as programs write numbers."""

    def __init__(self, decimal: str | None) -> None:
        self._decimal, self._is_plain = decimal, True
        self._has_point, self._point_is_decimal = False, decimal == "point"

    @property
    def is_settled(self) -> bool:
        """Tell whether `parse_numbers` would give the same."""
        is_clear = self._point_is_decimal and self._decimal != "comma"
        return self._is_plain and (is_clear or not self._has_point)

    def parse(self, texts: pa.ChunkedArray) -> pa.ChunkedArray:
        """Return the numbers, or nulls once the column is known not to be plain."""
        rest = texts.filter(pc.invert(pc.ascii_is_decimal(texts)))
        self._is_plain &= not pc.any(pc.invert(pc.match_substring_regex(rest, _PLAIN))).as_py()
        if not self._is_plain:
            return pa.chunked_array([pa.nulls(len(texts), pa.float64())])
        points = rest.filter(pc.match_substring(rest, "."))
        self._has_point |= len(points) > 0
        if not self._point_is_decimal:
            grouped = pc.match_substring_regex(points, _EITHER.replace("$", "([eE]|$)"))
            self._point_is_decimal = bool(pc.any(pc.invert(grouped)).as_py())
        return texts.cast(pa.float64())


def numeric_share(frame: DataFrame, role: str) -> float:
    """Return the share of a column's texts that are numbers, leaving blanks aside."""
    text = _bare(role)
    is_number = text.rlike(_pattern("point")) | text.rlike(_pattern("comma"))
    return frame.where(text != "").agg(F.avg(is_number.cast("double"))).collect()[0][0] or 0.0


def _bare(role: str) -> Column:
    narrow = F.translate(F.trim(role), "０１２３４５６７８９．，−", "0123456789.,-")
    return F.regexp_replace(narrow, _SPACED_THOUSANDS, "")


def _pattern(style: str) -> str:
    """Return the pattern of a number. Its groups are bounded, as Java recurses for each."""
    mark, thousands = (f"[{char}]" for char in _MARKS[style])
    grouped = rf"[1-9]\d{{0,2}}({thousands}\d{{2,3}}){{0,99}}{thousands}\d{{3}}"
    return rf"^[+-]?(({grouped}|\d+)({mark}\d*)?|{mark}\d+)([eE][+-]?\d+)?$"


def _detect(values: DataFrame, where: str, delimiter: str) -> str:
    """Settle the decimal mark from every value of the table, or ask."""
    x = F.col("x")
    point, comma, either = x.rlike(_pattern("point")), x.rlike(_pattern("comma")), x.rlike(_EITHER)
    kinds = {
        "point": point & ~comma,
        "comma": comma & ~point,
        "open_point": either & x.contains("."),
        "open_comma": either & x.contains(","),
        "trailing_zero": either & x.endswith("0"),
        "small": x.rlike(r"^\d{1,3}$"),
        "large": x.rlike(r"^\d{4,}$"),
    }
    examples = (F.min(F.when(test, x)).alias(kind) for kind, test in kinds.items())
    seen = values.agg(F.count_if(either).alias("open"), *examples).collect()[0]
    if seen.point and seen.comma:
        raise InputError(
            f"{where} writes numbers in two ways, {seen.point!r} and {seen.comma!r}. "
            "Mend the odd ones; --decimal point or --decimal comma will list them."
        )
    if seen.point or seen.comma or not seen.open:
        return "comma" if seen.comma else "point"
    # Decimals either all have three places or drop their trailing zeros. These do neither.
    grouped = seen.small and not seen.large and (seen.trailing_zero or seen.open >= _CONVINCING)
    if grouped and not (seen.open_point and seen.open_comma):
        log.info("%s: %r has a thousands separator.", where, seen.open_point or seen.open_comma)
        return "comma" if seen.open_point else "point"
    if delimiter == "," or (delimiter != ";" and not seen.open_comma and not seen.small):
        return "point"
    raise InputError(
        f"In {where}, {seen.open_comma or seen.open_point!r} may have a decimal mark or a "
        "thousands separator. Say which with --decimal point or --decimal comma."
    )
