"""Decode a file's bytes into whole lines of UTF-8, from any encoding and any line ending."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterable, Iterator

from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import InputError
from choicerank_spark.inputs.files.archives import TextFile

MAX_LINE_BYTES = 32 << 20
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp932", "gbk")


def detect_encoding(
    file: TextFile, sample: bytes, is_whole: bool, given: str | None, notes: Notes
) -> str:
    """Return the encoding of a file's start. A code page is warned of, or must be named."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if sample.startswith(mark):
            return encoding
    if given:
        return codecs.lookup(given).name.removesuffix("-sig")
    if b"\0" in sample:
        even, odd = sample[::2].count(0), sample[1::2].count(0)
        if max(even, odd) > 4 * min(even, odd) and max(even, odd) > len(sample) / 20:
            return "utf-16-le" if odd > even else "utf-16-be"
        raise InputError(f"{file} has NUL bytes, so it is not text. Export it as Parquet or CSV.")
    lines = sample.splitlines()[: None if is_whole else -1]
    foreign = [line for line in lines if not line.isascii()]
    if all(_decodes(line, "utf-8") for line in foreign):
        return "utf-8"
    return _code_page(file, foreign, notes)


def line_blocks(
    file: TextFile, chunks: Iterable[bytes], encoding: str, given: str | None, notes: Notes
) -> Iterator[bytes]:
    """Yield blocks of whole lines as UTF-8, each line ending in a line feed."""
    try:
        if encoding != "utf-8":
            chunks = (text.encode() for text in codecs.iterdecode(chunks, encoding))
        code_page, was_ascii = None, True
        for block in _whole_lines(file, chunks):
            if not block.isascii():
                if was_ascii and encoding == "utf-8" and not _decodes(block, "utf-8"):
                    code_page = encoding = detect_encoding(file, block, True, given, notes)
                block, was_ascii = block.decode(code_page or "utf-8").encode(), False
            yield block
    except UnicodeError as error:
        raise _misread(file, encoding, error) from None


def lines_of(block: bytes) -> list[str]:
    """Split a block into lines, without the byte-order marks that joined files have inside."""
    return [line.lstrip("\ufeff") for line in block.decode().split("\n")[:-1]]


def _whole_lines(file: TextFile, chunks: Iterable[bytes]) -> Iterator[bytes]:
    rest = b""
    for chunk in chunks:
        rest += chunk
        cut = max(rest.rfind(b"\n"), rest.rfind(b"\r", 0, -1)) + 1  # a last CR may begin CRLF
        if cut:
            yield _with_line_feeds(rest[:cut])
            rest = rest[cut:]
        if len(rest) > MAX_LINE_BYTES:
            raise InputError(
                f"{file} has a line of more than {MAX_LINE_BYTES >> 20} MiB, which is the limit. "
                "If it is a table, export it without its longest column, or as Parquet."
            )
    if rest:
        yield _with_line_feeds(rest + b"\n")


def _with_line_feeds(block: bytes) -> bytes:
    return block.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in block else block


def _code_page(file: TextFile, foreign: list[bytes], notes: Notes) -> str:
    from charset_normalizer import from_bytes

    invalid = [line for line in foreign if not _decodes(line, "utf-8")]
    as_utf8 = b"".join(foreign).decode("utf-8", "replace")
    broken = as_utf8.count("\ufffd")
    shown = invalid[0][:80].decode("ascii", "backslashreplace")
    if sum(not char.isascii() for char in as_utf8) - broken >= broken:
        raise InputError(
            f"{file} mixes UTF-8 with another encoding, as in: {shown}. "
            "Save it in one encoding, or force one with --encoding."
        )
    text = b"\n".join(invalid[:2000])
    # Western European text has few accents in a row; other alphabets, read as cp1252, have many.
    if _decodes(text, "cp1252") and not re.search(
        rb"[\x80-\xff]{4}|[A-Za-z][\xa3\xb3\xb9\xbf][a-z]", text
    ):
        notes.warn(
            f"{file} is not UTF-8 and was read as Windows-1252. If the accents of its ids look "
            "wrong, pass --encoding."
        )
        return "cp1252"
    best = from_bytes(text, cp_isolation=list(_CODE_PAGES)).best()
    raise InputError(
        f"{file} is not UTF-8, and its code page is uncertain, as in: {shown}. "
        f"Name it with --encoding, perhaps --encoding {best.encoding if best else 'cp1252'}."
    )


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True


def _misread(file: TextFile, encoding: str, error: UnicodeError) -> InputError:
    reason = getattr(error, "reason", error)
    return InputError(
        f"{file} is not valid {encoding} ({reason}). Name its encoding with --encoding."
    )
