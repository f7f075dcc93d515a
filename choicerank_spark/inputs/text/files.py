"""The files in a file: compression, archives within archives, and how far they may expand."""

from __future__ import annotations

import contextlib
import errno
import gzip
import lzma
import re
import shutil
import struct
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import IO, Any

import pyarrow as pa

from choicerank_spark.errors import InputError
from choicerank_spark.storage.place import Place

SAMPLE_BYTES = 1 << 18
CHUNK_BYTES = 2 << 20
# Real tables shrink 5 to 30 times, and deflate reaches 1,000 on the same row repeated.
MOST_EXPANSION = 200
ALWAYS_ALLOWED = 256 << 20
MOST_NESTED = 4

_ZIP, _OLD_WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# What Python's and pyarrow's decoders raise. For some damage they have only a plain OSError.
_DAMAGE = (
    *(EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile),
    *(zipfile.BadZipFile, struct.error, UnicodeDecodeError, OverflowError),
)
_DAMAGE_WORDS = re.compile("Invalid data stream|decompress|Truncated compressed|negative seek")


@dataclass(frozen=True)
class Compression:
    """A way to compress one file."""

    suffix: str
    magic: bytes  # a pattern for its first bytes
    open: Callable[[IO[bytes]], Any]
    in_spark: bool  # whether Spark reads it without native libraries


COMPRESSIONS = (
    Compression(".gz", rb"\x1f\x8b\x08", gzip.open, True),
    # Python's own reader would end in silence at damage in any but the first of several streams.
    Compression(
        ".bz2", rb"BZh[1-9]1AY", partial(pa.CompressedInputStream, compression="bz2"), True
    ),
    Compression(".xz", rb"\xfd7zXZ\x00", lzma.open, False),
    Compression(
        ".zst",
        rb"\x28\xb5\x2f\xfd|P\*M\x18",
        partial(pa.CompressedInputStream, compression="zstd"),
        False,
    ),
)
SUFFIXES = tuple(compression.suffix for compression in COMPRESSIONS)


@dataclass(frozen=True)
class TextFile:
    """A file, a member of a zip archive, or a workbook."""

    place: Place
    members: tuple[str, ...] = ()  # the way to it, from the outermost archive
    compression: Compression | None = None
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
        size, is_doubtful = 0, self.compression is not None
        for chunk, packed_size in self._decompressed():
            size += len(chunk)
            if is_doubtful and size > MOST_EXPANSION * (packed_size + (1 << 14)):
                self.require_whole()  # which takes a fraction of the time that parsing would
                is_doubtful = False
            yield chunk

    def require_whole(self) -> None:
        """Unpack all of it, and refuse it if it is damaged or expands beyond the limit."""
        size = 0
        for chunk, _ in self._decompressed() if self.compression or self.members else ():
            size += len(chunk)
            _require_within(self.place, size)

    @contextlib.contextmanager
    def checked_on_error(self) -> Iterator[None]:
        """Report damage in place of the error that it causes, since a checksum comes last."""
        try:
            yield
        except InputError:
            self.require_whole()
            raise

    def _decompressed(self) -> Iterator[tuple[bytes, int]]:
        """Yield chunks, each with the number of compressed bytes that have been read."""
        with self.open() as packed:
            text = self.compression.open(packed) if self.compression else packed
            while chunk := text.read(CHUNK_BYTES):
                yield chunk, packed.tell()
            _require_end(packed)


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
    found, name = next((x for x in COMPRESSIONS if re.match(x.magic, magic)), None), file.place.name
    # Spark goes by the name: it would decompress by the suffix, and skip the hidden ones.
    well_named = (
        found.in_spark and name.endswith(found.suffix) if found else not name.endswith(SUFFIXES)
    )
    direct = well_named and not (file.members or name.startswith(("_", ".")) or ":" in name)
    text = found.open(stream) if found else stream
    head = text.read(SAMPLE_BYTES)
    if len(head) < SAMPLE_BYTES:
        _require_end(stream)
    is_binary = re.search(rb"[\x01-\x08]", head[:1000]) and not magic.startswith(
        (b"\xff\xfe", b"\xfe\xff")
    )
    if not found and is_binary and str(file).rstrip(")").endswith((*SUFFIXES, ".zip")):
        raise EOFError("it does not begin as its suffix says")
    return replace(file, compression=found, direct=direct), head


def _require_end(packed: IO[bytes]) -> None:
    if packed.read(1):
        raise EOFError("it goes on after the end of its compressed data")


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
    except RuntimeError as error:  # zipfile's, for a password or a method that it lacks
        raise InputError(f"{file} cannot be unpacked here ({error}). Unpack it first.") from None
    except Exception as error:
        is_bad_offset = isinstance(error, OSError) and error.errno == errno.EINVAL
        is_damage = isinstance(error, _DAMAGE) or is_bad_offset or _DAMAGE_WORDS.search(str(error))
        if isinstance(error, InputError) or not is_damage:
            raise
        cause = str(error) or "it ends too soon"
        raise InputError(f"{file} is cut off or damaged ({cause}). Fetch it again.") from None


def _require_within(place: Place, size: int) -> None:
    if size > ALWAYS_ALLOWED and size > MOST_EXPANSION * place.size():
        raise InputError(
            f"{place} expands to more than {ALWAYS_ALLOWED >> 20} MiB and {MOST_EXPANSION} times "
            "its size, which is the limit. If it is what you expect, unpack it and give that."
        )
