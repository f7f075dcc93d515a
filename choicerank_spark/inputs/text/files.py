"""From bytes to lines: compression, encodings, and UTF-8 copies of what Spark cannot split."""

from __future__ import annotations

import bz2
import codecs
import contextlib
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from types import ModuleType
from typing import IO

from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import InputError
from choicerank_spark.storage.place import Place

SAMPLE_BYTES = 1 << 18
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_PACKINGS: dict[bytes, tuple[str, ModuleType]] = {
    b"\x1f\x8b\x08": (".gz", gzip),
    b"BZh91AY": (".bz2", bz2),
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp932", "gbk")


@dataclass(frozen=True)
class TextFile:
    """A file, or a member of a zip archive."""

    place: Place
    member: str | None = None
    packing: ModuleType | None = None  # the module that decompresses it
    direct: bool = True  # whether Spark can read it where it is

    def __str__(self) -> str:
        return f"{self.place} ({self.member})" if self.member else str(self.place)

    @contextlib.contextmanager
    def unpacked(self, stream: IO[bytes]) -> Iterator[IO[bytes]]:
        """Give the decompressed bytes of the opened `place`."""
        stream.seek(0)
        try:
            if self.member:
                with zipfile.ZipFile(stream) as archive:
                    yield archive.open(self.member)
            else:
                yield self.packing.open(stream) if self.packing else stream
        except (EOFError, zlib.error, zipfile.BadZipFile, gzip.BadGzipFile) as error:
            raise InputError(f"{self} is cut off or damaged ({error}). Fetch it again.") from None


def heads(place: Place) -> Iterator[tuple[TextFile, bytes]]:
    """Yield the text in a file, itself or the tables in an archive, each with its start."""
    with place.open() as stream:
        for file in _text_files(place, stream):
            with file.unpacked(stream) as text:
                head = text.read(SAMPLE_BYTES)
            yield file, head


def _text_files(place: Place, stream: IO[bytes]) -> list[TextFile]:
    magic = stream.read(8)
    if magic.startswith(b"PK\x03\x04"):
        return [TextFile(place, name, direct=False) for name in _members(place, stream)]
    for start, (suffix, module) in _PACKINGS.items():
        if magic.startswith(start):
            return [TextFile(place, packing=module, direct=place.name.endswith(suffix))]
    # Spark goes by the name: it would decompress these, and skip the hidden ones.
    misnamed = place.name.endswith((".gz", ".bz2")) or place.name.startswith(("_", "."))
    return [TextFile(place, direct=not misnamed and ":" not in place.name)]


def detect_encoding(file: TextFile, sample: bytes, given: str | None, notes: Notes) -> str:
    """Name the encoding. A byte-order mark decides; a code page is reported or asked for."""
    for mark, encoding in _MARKS:
        if sample.startswith(mark):
            return encoding
    if given:
        return codecs.lookup(given).name.removesuffix("-sig")
    if b"\0" in sample:
        even, odd = sample[::2].count(0), sample[1::2].count(0)
        if max(even, odd) > 4 * min(even, odd) and max(even, odd) > len(sample) / 20:
            return "utf-16-le" if odd > even else "utf-16-be"
        raise InputError(f"{file} has NUL bytes, so it is not text. Export it as Parquet or CSV.")
    lines = sample.splitlines()[: -1 if len(sample) == SAMPLE_BYTES else None]
    foreign = [line for line in lines if not line.isascii()]
    if all(_decodes(line, "utf-8") for line in foreign):
        return "utf-8"
    return _code_page(file, foreign, notes)


def sample_lines(file: TextFile, sample: bytes, encoding: str) -> list[str]:
    """Decode the whole lines of a file's start."""
    whole = len(sample) < SAMPLE_BYTES
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(sample, final=whole)
    except UnicodeError as error:
        raise _misread(file, encoding, error) from None
    lines = re.split(r"\r\n|\r|\n", text.lstrip("\ufeff"))
    return lines if whole else lines[:-1] or lines


def copy_as_utf8(
    file: TextFile,
    encoding: str,
    target: Place,
    mend: Callable[[Iterable[str]], Iterable[str]] | None,
) -> None:
    """Stream a file into scratch as plain UTF-8, which Spark can split among its tasks."""
    with file.place.open() as stream, file.unpacked(stream) as source, target.create() as copy:
        text = io.TextIOWrapper(source, encoding=encoding)
        try:
            for piece in mend(text) if mend else iter(lambda: text.read(1 << 20), ""):
                copy.write(piece.encode())
        except UnicodeError as error:
            raise _misread(file, encoding, error) from None


def _members(place: Place, stream: IO[bytes]) -> list[str]:
    try:
        names = zipfile.ZipFile(stream).namelist()
    except zipfile.BadZipFile:
        raise InputError(f"{place} is a cut off or damaged archive. Fetch it again.") from None
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise InputError(f"{place} is a spreadsheet workbook. Save the sheet as CSV.")
    shown = [name for name in names if not re.search(r"(^|/)(\.|__MACOSX)|/$", name)]
    if any(name.lower().endswith(".zip") for name in shown):
        raise InputError(f"{place} holds other archives. Unpack it once, and give the folder.")
    return [name for name in shown if name.lower().endswith((".csv", ".tsv"))] or shown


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
            f"{file} is not UTF-8 and was read as Windows-1252, as in "
            f"{invalid[0][:80].decode('cp1252')!r}. If that looks wrong, pass --encoding."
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
