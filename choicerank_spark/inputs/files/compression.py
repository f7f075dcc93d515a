"""The ways in which one file may be compressed, and the errors that mean it is damaged.

Parallel compressors write several streams in a row. Python's readers of bzip2 and xz end in silence
at a later stream whose start is damaged, so they are not used.
"""

from __future__ import annotations

import errno
import gzip
import io
import lzma
import re
import struct
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import pyarrow as pa

_DAMAGE = (
    *(EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile),
    *(zipfile.BadZipFile, struct.error, UnicodeDecodeError, OverflowError),
)
# Some decoders raise a plain OSError or ValueError, which only these words tell from a store's.
_DAMAGE_WORDS = re.compile(
    "Invalid data stream|decompress failed|Truncated compressed stream|negative seek"
)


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


def detect(first_bytes: bytes) -> Compression | None:
    """Return how a file is compressed, whatever its name."""
    return next((x for x in COMPRESSIONS if re.match(x.magic, first_bytes)), None)


def is_damage(error: Exception) -> bool:
    """Tell whether an error means that a file is damaged, and not that it is out of reach."""
    is_bad_offset = isinstance(error, OSError) and error.errno == errno.EINVAL
    return isinstance(error, _DAMAGE) or is_bad_offset or bool(_DAMAGE_WORDS.search(str(error)))
