"""The errors that users see, and the helpers that word them. Each gives the cause and the fix."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

from choicerank_spark.summary import Summary


class ChoiceRankError(Exception):
    """The base class of every error that this package raises on purpose."""

    def __str__(self) -> str:
        return safe_to_print(super().__str__())


class InputError(ChoiceRankError, ValueError):
    """The data or an option cannot be used."""


class WideMatrix(InputError):
    """A table that should list pairs is a wide matrix, or with `doubtful` targets may be one."""

    def __init__(self, message: str, doubtful: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.doubtful = doubtful
        self.has_percentages = False


class MeanOutOfReach(InputError):
    """No decay gives the mean cost that is asked for."""


class SetupError(ChoiceRankError):
    """Java, Spark, the jar or a folder is missing or unsuitable."""


class NotConvergedError(ChoiceRankError):
    """The fit stopped short of the estimate; `summary` says how far it got."""

    def __init__(self, message: str, summary: Summary | None = None) -> None:
        super().__init__(message)
        self.summary: Summary = summary or {}


MAX_EXAMPLES = 5
# After the user's name in a URL. A port before a path is none.
_PASSWORD = re.compile(r"(://[^\s/:@]*:)(?!\d+[/?#])[^\s'\"]*(?=@)")
_SIGNATURE = re.compile(
    r"(?i)([?&;][\w.-]*(?:sig|signature|token|credential|secret|password|pwd|key|keyid)=)[^\s&'\"]+"
)
_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def safe_to_print(message: str) -> str:
    """Hide the passwords and signatures of URLs, and spell out what a terminal would obey."""
    message = _SIGNATURE.sub(r"\1***", _PASSWORD.sub(r"\1***", message))
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], message)


@contextlib.contextmanager
def errors_naming_file(file: object) -> Iterator[None]:
    """Put a file's name before the message of any `InputError` that does not have it."""
    try:
        yield
    except InputError as error:
        if safe_to_print(str(file)) in str(error):
            raise
        error.args = (f"{file}: {error}",)
        raise


def as_one_error(errors: Sequence[InputError]) -> InputError:
    """Return the error for a workbook or an archive in which no sheet or member would do."""
    message = "\n".join(map(str, errors[:MAX_EXAMPLES]))
    matrices = [x for x in errors if isinstance(x, WideMatrix)]
    if not matrices:
        return InputError(message)
    likeliest = min(matrices, key=lambda x: len(x.doubtful))
    likeliest.args = (message,)
    return likeliest


def cannot_write(where: object, error: Exception) -> SetupError:
    """Return the error for a location that could not be written to."""
    return SetupError(
        f"Cannot write to {where}: {first_line(error).rstrip('.')}. "
        "Check its name and your permissions, or choose another place."
    )


@contextlib.contextmanager
def writing_to(where: object) -> Iterator[None]:
    """Turn any failure of a store or a catalog within a block into `cannot_write`."""
    try:
        yield
    except ChoiceRankError:
        raise
    except Exception as error:
        raise cannot_write(where, error) from None


def listing(values: Iterable[object]) -> str:
    """Return values in quotes and with commas, so that control characters and padding show."""
    return ", ".join(repr(value) for value in values)


def part_names(keys: Iterable[Mapping[str, str]]) -> str:
    """Return the keys of some parts of `--by`, as in "hour='8'; hour='9'"."""
    return "; ".join(", ".join(f"{name}={text!r}" for name, text in x.items()) for x in keys)


def counted(count: float, noun: str, plural: str = "") -> str:
    """Return a count with its noun, as in '1 edge' or '1,200 edges'."""
    return f"{count:,.0f} {noun if count == 1 else plural or noun + 's'}"


def amount(value: float) -> str:
    """Return a number as text, whole from 100 up and otherwise to four digits."""
    return f"{value:,.0f}" if 100 <= value < 1e15 else f"{value:.4g}"


def first_line(error: BaseException) -> str:
    """Return the first line of an error from Python or the JVM, without its trace."""
    lines = str(getattr(error, "java_exception", error)).strip().splitlines()
    return lines[0].strip()[:600] if lines else type(error).__name__
