"""The files in a file: compression, archives within archives, and how far they may expand."""

from __future__ import annotations

import bz2
import contextlib
import gzip
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from types import ModuleType
from typing import IO

from choicerank_spark.errors import InputError
from choicerank_spark.storage.place import Place

SAMPLE_BYTES = 1 << 18
CHUNK_BYTES = 2 << 20
# Real tables shrink 5 to 30 times, and deflate reaches 1,000 on the same row repeated.
MOST_EXPANSION = 200
ALWAYS_ALLOWED = 256 << 20
MOST_NESTED = 4

_ZIP, _OLD_WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_PACKINGS: dict[bytes, tuple[str, ModuleType]] = {
    b"\x1f\x8b\x08": (".gz", gzip),
    b"BZh": (".bz2", bz2),
}
_PACKED = re.compile(rb"\x1f\x8b\x08|BZh(?=[1-9]1AY)")


@dataclass(frozen=True)
class TextFile:
    """A file, a member of a zip archive, or a workbook."""

    place: Place
    members: tuple[str, ...] = ()  # the way to it, from the outermost archive
    packing: ModuleType | None = None  # the module that decompresses it
    direct: bool = False  # whether Spark can read it where it is
    is_workbook: bool = False
    shown: str | None = None  # for a copy, what it is a copy of

    def __str__(self) -> str:
        inside = f" ({'/'.join(self.members)})" if self.members else ""
        return self.shown or f"{self.place}{inside}"

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Give its bytes, taken out of any archives."""
        with _whole(self), contextlib.ExitStack() as stack:
            stream = stack.enter_context(self.place.open())
            for member in self.members:
                stream = stack.enter_context(_archive(stream)).open(member)
            yield stream

    def chunks(self) -> Iterator[bytes]:
        """Yield its decompressed bytes."""
        with self.open() as packed:
            text, size = self.packing.open(packed) if self.packing else packed, 0
            is_doubtful = self.packing is not None
            while chunk := text.read(CHUNK_BYTES):
                size += len(chunk)
                if is_doubtful and size > MOST_EXPANSION * (packed.tell() + (1 << 14)):
                    # Counting the rest takes a fraction of the time that parsing it would.
                    _require_within(self.place, size)
                    while text.read(CHUNK_BYTES):
                        _require_within(self.place, text.tell())
                    text.seek(size)
                    is_doubtful = False
                yield chunk


def heads(place: Place) -> Iterator[tuple[TextFile, bytes]]:
    """Yield the file, or all that is in an archive, each with up to `SAMPLE_BYTES` of its text."""
    with place.open() as stream:
        yield from _inside(TextFile(place), stream, [])


def _inside(
    file: TextFile, stream: IO[bytes], sizes: list[int]
) -> Iterator[tuple[TextFile, bytes]]:
    """Yield what is in a stream. `sizes` collects what the archives around it declare."""
    with _whole(file):
        magic = stream.read(8)
        stream.seek(0)
        if not magic.startswith((_ZIP, _OLD_WORKBOOK)):
            yield _text(file, stream, magic)
            return
        if magic.startswith(_OLD_WORKBOOK):
            yield replace(file, is_workbook=True), b""
            return
        if len(file.members) >= MOST_NESTED:
            raise InputError(f"{file} lies in more than {MOST_NESTED} archives. Unpack some.")
        with _archive(stream) as archive:
            sizes += [member.file_size for member in archive.infolist()]
            _require_within(file.place, sum(sizes))
            names = list(dict.fromkeys(archive.namelist()))
            if "[Content_Types].xml" in names or "mimetype" in names:
                yield replace(file, is_workbook=True), b""
                return
            for name in names:
                if not re.search(r"(^|/)(\.[^/]|__MACOSX)|/$", name.removeprefix("./")):
                    member = replace(file, members=(*file.members, name))
                    with _whole(member), archive.open(name) as inner:
                        yield from _inside(member, inner, sizes)


def _text(file: TextFile, stream: IO[bytes], magic: bytes) -> tuple[TextFile, bytes]:
    packed, name = _PACKED.match(magic), file.place.name
    suffix, packing = _PACKINGS[packed[0]] if packed else ("", None)
    # Spark goes by the name: it would decompress by the suffix, and skip the hidden ones.
    well_named = name.endswith(suffix) if packed else not name.endswith((".gz", ".bz2"))
    direct = well_named and not (file.members or name.startswith(("_", ".")) or ":" in name)
    head = (packing.open(stream) if packing else stream).read(SAMPLE_BYTES)
    return replace(file, packing=packing, direct=direct), head


@contextlib.contextmanager
def _archive(stream: IO[bytes]) -> Iterator[zipfile.ZipFile]:
    with contextlib.ExitStack() as stack:
        if isinstance(stream, zipfile.ZipExtFile):  # in which each seek back starts afresh
            copy = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(stream, copy, CHUNK_BYTES)
            stream = copy
        yield stack.enter_context(zipfile.ZipFile(stream))


@contextlib.contextmanager
def _whole(file: TextFile) -> Iterator[None]:
    """Explain a failure to unpack."""
    try:
        yield
    except (EOFError, zlib.error, zipfile.BadZipFile, gzip.BadGzipFile) as error:
        raise InputError(f"{file} is cut off or damaged ({error}). Fetch it again.") from None
    except RuntimeError as error:
        if not re.search("encrypted|compression", str(error)):
            raise
        raise InputError(f"{file} cannot be unpacked here ({error}). Unpack it first.") from None


def _require_within(place: Place, size: int) -> None:
    if size > ALWAYS_ALLOWED and size > MOST_EXPANSION * place.size():
        raise InputError(
            f"{place} expands to more than {ALWAYS_ALLOWED >> 20} MiB and {MOST_EXPANSION} times "
            "its size, which is the limit. If it is what you expect, unpack it and give that."
        )
