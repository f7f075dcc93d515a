"""Find the text files in a file, through compression and nested archives, within size limits.

Parallel compressors write several streams in a row. Python's readers of bzip2 and xz end in silence
at a later stream whose start is damaged, so they are not used.
"""

from __future__ import annotations

import contextlib
import errno
import gzip
import io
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
from choicerank_spark.storage.paths import StoragePath

_DAMAGE = (
    *(EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile),
    *(zipfile.BadZipFile, struct.error, UnicodeDecodeError, OverflowError),
)
# Some decoders raise a plain OSError or ValueError, which only these words tell from a store's.
_DAMAGE_WORDS = re.compile(
    "Invalid data stream|decompress failed|Truncated compressed stream|negative seek"
)
HEAD_BYTES = 1 << 18
CHUNK_BYTES = 2 << 20
# Real tables shrink 5 to 30 times, and deflate reaches 1,000 on the same row repeated.
MAX_EXPANSION = 200
ALWAYS_ALLOWED_BYTES = 256 << 20
MAX_NESTED = 4

_ZIP, _OLD_WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_BINARY = re.compile(rb"(?s)(?!\xff\xfe|\xfe\xff).{0,999}[\x01-\x08]")  # and not UTF-16


@dataclass(frozen=True)
class Compression:
    """A way to compress one file."""

    suffix: str
    magic: bytes  # a pattern for its first bytes
    open: Callable[[IO[bytes]], Any]
    in_spark: bool  # whether Spark reads it without native libraries


class _XzStreams(io.RawIOBase):
    def __init__(self, packed: IO[bytes]) -> None:
        self._packed, self._decoder = packed, lzma.LZMADecompressor()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while True:
            data = b""
            if self._decoder.eof:
                data = self._decoder.unused_data.lstrip(b"\0")  # zeros may pad a stream
                while not data and (more := self._packed.read(1 << 16)):
                    data = more.lstrip(b"\0")
                if not data:
                    return 0
                self._decoder = lzma.LZMADecompressor(lzma.FORMAT_XZ)
            elif self._decoder.needs_input and not (data := self._packed.read(1 << 16)):
                raise EOFError
            if text := self._decoder.decompress(data, len(buffer)):
                buffer[: len(text)] = text
                return len(text)


def _by_arrow(codec: str) -> Callable[[IO[bytes]], Any]:
    return partial(pa.CompressedInputStream, compression=codec)


COMPRESSIONS = (
    Compression(".gz", rb"\x1f\x8b\x08", gzip.open, in_spark=True),
    Compression(".bz2", rb"BZh[1-9](1AY|\x17rE)", _by_arrow("bz2"), in_spark=True),
    Compression(".xz", rb"\xfd7zXZ\0", lambda x: io.BufferedReader(_XzStreams(x)), in_spark=False),
    Compression(".zst", rb"\x28\xb5\x2f\xfd|P\*M\x18", _by_arrow("zstd"), in_spark=False),
)
SUFFIXES = tuple(compression.suffix for compression in COMPRESSIONS)


def detect_compression(first_bytes: bytes) -> Compression | None:
    """Return how a file is compressed, whatever its name."""
    return next((x for x in COMPRESSIONS if re.match(x.magic, first_bytes)), None)


def is_damage(error: Exception) -> bool:
    """Tell whether an error means that a file is damaged, and not that it is out of reach."""
    is_bad_offset = isinstance(error, OSError) and error.errno == errno.EINVAL
    return isinstance(error, _DAMAGE) or is_bad_offset or bool(_DAMAGE_WORDS.search(str(error)))


@dataclass(frozen=True)
class TextFile:
    """A file, a member of a zip archive, or a workbook."""

    path: StoragePath
    members: tuple[str, ...] = ()  # the way to it, from the outermost archive
    compression: Compression | None = None
    is_readable_by_spark: bool = False  # whether Spark can read it where it is
    is_workbook: bool = False
    shown: str | None = None  # for a copy, what it is a copy of
    # For a sheet, its text cells that match `AMBIGUOUS_NUMBER`.
    typed_as_text: tuple[str, ...] = ()

    def __str__(self) -> str:
        inside = f" ({'/'.join(self.members)})" if self.members else ""
        return self.shown or f"{self.path}{inside}"

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Open its bytes, out of any archives but still compressed if it is."""
        with _explaining_damage(self), contextlib.ExitStack() as stack:
            stream = stack.enter_context(self.path.open())
            for member in self.members:
                stream = stack.enter_context(_archive(stream)).open(member)
            yield stream

    def chunks(self) -> Iterator[bytes]:
        """Yield its decompressed bytes."""
        size, is_doubtful = 0, self.compression is not None
        for chunk, packed_size in self._decompressed():
            size += len(chunk)
            if is_doubtful and size > MAX_EXPANSION * (packed_size + (1 << 14)):
                self.require_whole()  # which takes a fraction of the time that parsing would
                is_doubtful = False
            yield chunk

    def require_whole(self) -> None:
        """Unpack all of it, and refuse it if it is damaged or expands beyond the limit."""
        size = 0
        for chunk, _ in self._decompressed() if self.compression or self.members else ():
            size += len(chunk)
            _require_within(self.path, size)

    @contextlib.contextmanager
    def checked_on_error(self) -> Iterator[None]:
        """If the block refuses the file's text, report any damage to the file in its place.

        The checksum comes last, so damage would otherwise show as nonsense in the text.
        """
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


def text_files_with_heads(path: StoragePath) -> Iterator[tuple[TextFile, bytes]]:
    """Yield the file, or each file in an archive, with up to `HEAD_BYTES` of its text."""
    with path.open() as stream:
        yield from _members(TextFile(path), stream, [])


def _members(
    file: TextFile, stream: IO[bytes], sizes: list[int]
) -> Iterator[tuple[TextFile, bytes]]:
    """Yield what is in a stream. `sizes` collects what the archives around it declare."""
    with _explaining_damage(file):
        magic = stream.read(8)
        stream.seek(0)
        if not magic.startswith((_ZIP, _OLD_WORKBOOK)):
            yield _text(file, stream, magic)
            return
        if magic.startswith(_OLD_WORKBOOK):
            yield replace(file, is_workbook=True), b""
            return
        if len(file.members) >= MAX_NESTED:
            raise InputError(f"{file} lies in more than {MAX_NESTED} archives. Unpack some.")
        with _archive(stream) as archive:
            sizes += [member.file_size for member in archive.infolist()]
            _require_within(file.path, sum(sizes))
            names = list(dict.fromkeys(archive.namelist()))
            if "[Content_Types].xml" in names or "mimetype" in names:
                yield replace(file, is_workbook=True), b""
                return
            for name in names:
                if not re.search(r"(^|/)(\.[^/]|__MACOSX)|/$", name.removeprefix("./")):
                    member = replace(file, members=(*file.members, name))
                    with _explaining_damage(member), archive.open(name) as inner:
                        yield from _members(member, inner, sizes)


def _text(file: TextFile, stream: IO[bytes], magic: bytes) -> tuple[TextFile, bytes]:
    found, name = detect_compression(magic), file.path.name
    # Spark goes by the name: it would decompress by the suffix, and skip the hidden ones.
    if found:
        well_named = found.in_spark and name.endswith(found.suffix)
    else:
        well_named = not name.endswith(SUFFIXES)
    direct = well_named and not (file.members or name.startswith(("_", ".")) or ":" in name)
    head = (found.open(stream) if found else stream).read(HEAD_BYTES)
    is_named_packed = (file.members or (name,))[-1].endswith((*SUFFIXES, ".zip"))
    if is_named_packed and not found and _BINARY.match(head):
        raise EOFError("it does not begin as its suffix says")
    return replace(file, compression=found, is_readable_by_spark=direct), head


@contextlib.contextmanager
def _archive(stream: IO[bytes]) -> Iterator[zipfile.ZipFile]:
    with contextlib.ExitStack() as stack:
        if isinstance(stream, zipfile.ZipExtFile):  # in which each seek back starts afresh
            copy = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(stream, copy, CHUNK_BYTES)
            stream = copy
        yield stack.enter_context(zipfile.ZipFile(stream))


@contextlib.contextmanager
def _explaining_damage(file: TextFile) -> Iterator[None]:
    """Turn a failure to unpack a file into an `InputError` that names it."""
    try:
        yield
    except RuntimeError as error:  # zipfile's, for a password or a method that it lacks
        raise InputError(f"{file} cannot be unpacked here ({error}). Unpack it first.") from None
    except Exception as error:
        if isinstance(error, InputError) or not is_damage(error):
            raise
        cause = str(error) or "it ends too soon"
        raise InputError(f"{file} is cut off or damaged ({cause}). Fetch it again.") from None


def _require_within(path: StoragePath, size: int) -> None:
    if size > ALWAYS_ALLOWED_BYTES and size > MAX_EXPANSION * path.size():
        raise InputError(
            f"{path} expands to more than {ALWAYS_ALLOWED_BYTES >> 20} MiB and {MAX_EXPANSION} "
            "times its size, which is the limit. Unless it is damaged, unpack it and give that."
        )
