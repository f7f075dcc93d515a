"""Parse numbers that are written as text, with either decimal mark and any thousands separator."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass

from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import InputError
from choicerank_spark.inputs.sources.schema import AS_WRITTEN
from choicerank_spark.relations.aggregates import count_if, least
from choicerank_spark.relations.expression import Expression, col, when
from choicerank_spark.relations.relation import Relation

# Whose mark may be a decimal mark, or separate thousands.
AMBIGUOUS_NUMBER = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
_MARKS = {"point": (".", ","), "comma": (",", ".")}  # the decimal mark, then the thousands'
_PLAIN = r"^-?\d+(\.\d+)?([eE][+-]?\d+)?$"
_INFINITY = r"(?i)^\+?(inf|infinity|∞)$"
_SPACES = " \u00a0\u202f\u2009'’"
_SPACED = rf"^[^{_SPACES}]*\d([{_SPACES}]\d{{3}}){{1,99}}([^\d{_SPACES}][^{_SPACES}]*)?$"
_ENOUGH_AMBIGUOUS = 50


@dataclass(frozen=True)
class Notation:
    """What is known of how a table writes numbers, before its values are looked at."""

    where: str
    decimal: str | None = None
    delimiter: str = ""  # of a text file
    # The values that match `AMBIGUOUS_NUMBER` and are in quotes, or are text in a sheet.
    quoted: Collection[str] = ()


def parse_numbers(rows: Relation, roles: list[str], notation: Notation, notes: Notes) -> Relation:
    """Turn text columns into doubles, with NaN for text that is no number.

    The text is kept in the column that `AS_WRITTEN` names, for messages.
    """
    if not roles:
        return rows
    texts, x = rows.stack(*({"x": col(role)} for role in roles)), col("x")
    tally = texts.aggregate(
        others=count_if(~x.matches(_PLAIN)),
        points=count_if(x.contains(".")),
        either=count_if(x.contains(".") & x.matches(f"^{AMBIGUOUS_NUMBER}$")),
    )
    if style := notation.decimal:
        for value in texts.where(x.is_in(notation.quoted)).first("x", 1) if notation.quoted else ():
            _warn(value, style, notation, notes)
    elif not tally["others"] and (not tally["either"] or tally["points"] > tally["either"]):
        style = "point"
    else:
        style = _detect_decimal_mark(texts.select(x=_without_spaces(x)), notation, notes)
    # Most numbers are written as programs write them, and a cast is far faster than the patterns.
    is_plain = not tally["others"] and (style == "point" or not tally["points"])
    columns: dict[str, Expression] = {}
    for role in roles:
        number = (
            col(role).cast("double") if is_plain else _parsed(_without_spaces(col(role)), style)
        )
        columns |= {AS_WRITTEN[role]: col(role)} if role in AS_WRITTEN else {}
        columns[role] = number
    return rows.select(*(name for name in rows.columns if name not in roles), **columns)


def numeric_share(rows: Relation, role: str) -> float:
    """Return the share of a column's texts that are numbers, leaving blanks aside."""
    text = _without_spaces(col(role))
    is_number = text.matches(_pattern("point")) | text.matches(_pattern("comma"))
    tally = rows.aggregate(numbers=count_if(is_number), filled=count_if(text != ""))
    return float(tally["numbers"] / max(tally["filled"], 1))


def is_missing(rows: Relation, role: str) -> Expression:
    """Test for a blank, or a mark such as `n/a`. Text with a digit, such as `<5`, is neither."""
    has_none = col(role).without_nan().is_null()
    if AS_WRITTEN[role] in rows.columns:
        return has_none & ~col(AS_WRITTEN[role]).matches(r"\p{N}").is_true()
    return has_none


def _parsed(text: Expression, style: str) -> Expression:
    number = text.translate("".join(_MARKS[style]), ".").cast("double")
    no_number = when(text.matches(_INFINITY), math.inf, math.nan)
    return when(text.matches(_pattern(style)), number, when(text != "", no_number))


def _without_spaces(text: Expression) -> Expression:
    narrow = text.trim().translate("０１２３４５６７８９．，−", "0123456789.,-")
    return when(narrow.matches(_SPACED), narrow.translate(_SPACES, ""), narrow)


def _pattern(style: str) -> str:
    """Return the pattern of a number. Its groups are bounded, as Java recurses for each."""
    mark, thousands = (f"[{char}]" for char in _MARKS[style])
    grouped = rf"[1-9]\d{{0,2}}({thousands}\d{{2,3}}){{0,99}}{thousands}\d{{3}}"
    return rf"^[+-]?(({grouped}|\d+)({mark}\d*)?|{mark}\d+)([eE][+-]?\d+)?$"


def _detect_decimal_mark(texts: Relation, notation: Notation, notes: Notes) -> str:
    """Return the decimal mark that the table's values show. If in doubt, warn or refuse."""
    x, delimiter = col("x"), notation.delimiter
    point, comma, either = map(
        x.matches, (_pattern("point"), _pattern("comma"), f"^{AMBIGUOUS_NUMBER}$")
    )
    kinds = {
        "point": point & ~comma,
        "comma": comma & ~point,
        "open_point": either & x.contains("."),
        "open_comma": either & x.contains(","),
        "trailing_zero": either & x.ends_with("0"),
        "quoted_point": x.is_in(text for text in notation.quoted if "." in text),
        "small": x.matches(r"^\d{1,3}$"),
        "large": x.matches(r"^\d{4,}$"),
    }
    examples = {kind: least(when(test, x)) for kind, test in kinds.items()}
    tally = texts.aggregate(open=count_if(either), **examples)
    if tally["point"] and tally["comma"]:
        raise InputError(
            f"{notation.where} writes numbers in two ways, {tally['point']!r} and "
            f"{tally['comma']!r}. Mend the odd ones; --decimal point or --decimal comma will "
            "list them."
        )
    if tally["point"] or tally["comma"] or not tally["open"]:
        return "comma" if tally["comma"] else "point"
    open_point, open_comma = tally["open_point"], tally["open_comma"]
    # Where a point separates thousands, a comma does not separate values unless they are quoted.
    if delimiter == "," and open_point and not tally["quoted_point"]:
        return "point"
    # Decimals either all have three places or drop their trailing zeros. These do neither.
    is_telling = tally["trailing_zero"] or tally["open"] >= _ENOUGH_AMBIGUOUS
    if tally["small"] and not tally["large"] and is_telling and not (open_point and open_comma):
        style = "comma" if open_point else "point"
    elif delimiter in (",", "") or (delimiter != ";" and not open_comma and not tally["small"]):
        style = "point"
    else:
        raise InputError(
            f"In {notation.where}, {open_comma or open_point!r} may have a decimal mark or a "
            "thousands separator. Say which with --decimal point or --decimal comma."
        )
    _warn(open_comma or open_point, style, notation, notes)
    return style


def _warn(text: str, style: str, notation: Notation, notes: Notes) -> None:
    mark, thousands = _MARKS[style]
    number, other = float(text.replace(thousands, "").replace(mark, ".")), {*_MARKS} - {style}
    notes.warn(
        f"In {notation.where}, {text!r} may have a decimal mark or a thousands separator, and was "
        f"read as {number:g}. If that is wrong, pass --decimal {other.pop()}; if it is right, "
        f"--decimal {style}."
    )
