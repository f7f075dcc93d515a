"""Files and folders on any file system that the session reaches."""

from __future__ import annotations

import contextlib
import fnmatch
import os
import posixpath
import re
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import IO, TYPE_CHECKING

from choicerank_spark.errors import SetupError
from choicerank_spark.options.data import is_remote, resolve_local_path
from choicerank_spark.spark.platforms import is_classic, is_local, on_databricks
from choicerank_spark.storage.filesystems import ArrowFiles, Entry, HadoopFiles, LocalFiles

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_WILDCARD = re.compile(r"[*?\[]")
_LAST_BRACES = re.compile(r"(.*)\{([^{}]*)\}(.*)", re.DOTALL)
_BUCKET = re.compile(r"(?!file:)[A-Za-z][\w+.-]+://[^/]+")


@dataclass(frozen=True)
class StoragePath:
    """The path of a file or folder on some file system, whether or not it exists."""

    path: str
    files: LocalFiles | HadoopFiles | ArrowFiles
    listed: Entry | None = field(default=None, compare=False)  # as it was when it was found
    # Called before each change here or at a path derived from this one. It raises to forbid it.
    before_change: Callable[[], None] = field(default=lambda: None, compare=False)

    def __str__(self) -> str:
        return self.path

    def __truediv__(self, name: str) -> StoragePath:
        return replace(self, path=posixpath.join(self.path, name), listed=None)

    @property
    def name(self) -> str:
        """Return the last part of the path."""
        return posixpath.basename(self.path)

    @property
    def parent(self) -> StoragePath:
        """Return the folder above."""
        if self.is_root:
            return self
        above = posixpath.dirname(self.path)
        above = above + "/" if above.endswith(":") else _with_root(above)
        return replace(self, path=above, listed=None)

    @property
    def is_root(self) -> bool:
        """Tell whether this is the top of a bucket or of a file system."""
        return not self.name

    @property
    def uri(self) -> str:
        """Return the path for Spark to write to."""
        return self.files.prefix + self.path

    @property
    def pattern(self) -> str:
        """Return the path for Spark to read, escaped so that it is not taken for a glob."""
        return re.sub(r"([*?\[\]{}\\])", r"\\\1", self.uri)

    def exists(self) -> bool:
        """Tell whether anything is here."""
        return self.files.entry(self.path) is not None

    def is_folder(self) -> bool:
        """Tell whether a folder is here."""
        entry = self.listed or self.files.entry(self.path)
        return entry is not None and entry.is_folder

    def size(self) -> int:
        """Return a file's length in bytes."""
        entry = self.listed or self.files.entry(self.path)
        if entry is None:
            raise FileNotFoundError(self.path)
        return entry.size

    def is_hidden(self) -> bool:
        """Tell whether Spark skips this in a folder, as it does `_SUCCESS`."""
        return self.name.startswith(("_", ".")) and "=" not in self.name

    def holds(self, other: StoragePath) -> bool:
        """Tell whether the other path is this one or lies inside it."""
        return lies_in(other.path, self.path)

    def children(self) -> list[StoragePath]:
        """List a folder; anything else has no children."""
        entries = self.files.entries(self.path) if self.is_folder() else []
        found = (replace(self / entry.name, listed=entry) for entry in entries)
        return sorted(found, key=lambda child: child.name)

    def data_files(self) -> Iterator[StoragePath]:
        """Walk the files here that are not hidden."""
        if not self.is_folder():
            yield self
            return
        for child in self.children():
            if not child.is_hidden():
                yield from child.data_files()

    def matches(self) -> list[StoragePath]:
        """Return this path if it exists, and otherwise what it matches as a glob of Spark's."""
        if entry := self.files.entry(self.path):
            return [StoragePath(self.path, self.files, entry)]
        if _WILDCARD.search(self.path) and not self.is_root:
            inside = (child for folder in self.parent.matches() for child in folder.children())
            shown = (child for child in inside if not child.name.startswith(("_", ".")))
            wanted = self.name.replace("[^", "[!")
            if found := [child for child in shown if fnmatch.fnmatchcase(child.name, wanted)]:
                return found
        if not (braces := _LAST_BRACES.fullmatch(self.path)):
            return []
        start, choices, end = braces.groups()
        paths = ((start + choice + end).rstrip("/") for choice in choices.split(","))
        return list(
            dict.fromkeys(x for path in paths for x in StoragePath(path, self.files).matches())
        )

    def open(self) -> IO[bytes]:
        """Open for reading, with seeks."""
        return self.files.open(self.path, self.listed)

    def read_text(self) -> str:
        """Read a small UTF-8 file."""
        with self.open() as stream:
            return stream.read().decode("utf-8-sig")

    @contextlib.contextmanager
    def create(self) -> Iterator[IO[bytes]]:
        """Open for writing. The file takes its name only once it is whole."""
        partial = self.parent / f"_{self.name}.partial"
        self.before_change()
        self.parent.make_folder()
        with self.files.create(partial.path) as stream:
            yield stream
        partial.take_permissions_of(self)
        self.delete()
        partial.move(self)

    def write_text(self, text: str) -> None:
        """Write a small UTF-8 file."""
        with self.create() as stream:
            stream.write(text.encode())

    def make_folder(self) -> None:
        """Create this folder and those above it."""
        try:
            self.files.make_folder(self.path)
        except OSError as error:
            raise SetupError(
                f"Cannot create the folder {self}: {error.strerror or error}. "
                "Choose a place that you can write to."
            ) from None

    def make_private(self, spark: SparkSession | None, like: StoragePath | None = None) -> None:
        """Create a work folder that only this user can open.

        Executors or a Connect server may be other users of a mounted folder. It is then as open as
        the folder that it is `like`.
        """
        if spark is None or is_local(spark) or not isinstance(self.files, LocalFiles):
            self.files.make_private(self.path)
        elif like is not None:
            self.make_folder()
            self.take_permissions_of(like)

    def take_permissions_of(self, other: StoragePath) -> None:
        """Take the mode and the group of another file or folder, if it exists."""
        if other.exists():
            self.files.copy_permissions(other.path, self.path)

    def move(self, target: StoragePath) -> None:
        """Rename this to a path that does not exist yet."""
        target.parent.make_folder()
        self.before_change()
        self.files.move(self.path, target.path)

    def delete(self) -> None:
        """Remove whatever is here."""
        if self.exists():
            self.before_change()
            self.files.delete(self.path)

    def delete_if_empty(self) -> None:
        """Remove an empty folder, without the risk of taking what another run has just put in."""
        with contextlib.suppress(OSError):
            if not self.children():
                self.files.delete_empty_folder(self.path)


def locate(spark: SparkSession | None, path: str | os.PathLike[str]) -> StoragePath:
    """Resolve a path as Spark would, following local links so that overlaps show."""
    text = _with_root(os.path.expanduser(os.fspath(path)))
    classic = is_classic(spark)
    if re.match("(dbfs:)?/Volumes/", text) and on_databricks():
        # Databricks mounts volumes, and does not support Hadoop's own client on them.
        return StoragePath(posixpath.normpath(text.removeprefix("dbfs:")), LocalFiles(""))
    if spark and classic:
        hadoop = HadoopFiles(spark, text)
        if hadoop.scheme != "file":
            return StoragePath(hadoop.qualified, hadoop)
    elif text.startswith("dbfs:/Volumes/"):
        text = text.removeprefix("dbfs:")
    elif is_remote(text):
        return StoragePath(_with_root(text.rstrip("/")), ArrowFiles(text))
    return StoragePath(resolve_local_path(text), LocalFiles("file:" if classic else ""))


def fresh_name(start: str) -> str:
    """Return a name that was never used, since Hadoop's S3 client misreads a rewritten key."""
    return f"{start}-{uuid.uuid4().hex[:12]}"


def path_of(uri: str) -> str:
    """Return the path that `locate` would give for a URI, without opening its file system."""
    uri = re.sub("^dbfs:(?=/Volumes/)", "", uri)
    return uri if is_remote(uri) else resolve_local_path(uri)


def lies_in(path: str, folder: str) -> bool:
    """Tell whether a path is the folder or lies below it."""
    inner, outer = (_canonical(x).rstrip("/") + "/" for x in (path, folder))
    return inner.startswith(outer)


def _canonical(path: str) -> str:
    """Return a path with one spelling for the schemes and hosts that reach the same objects."""
    path = re.sub(r"^(?:abfs|wasb)s?(://[^/.]+)\.(?:dfs|blob)\.", r"abfs\1.dfs.", path)
    return re.sub("^s3[an]:", "s3:", path)


def _with_root(path: str) -> str:
    # To Hadoop a bucket's bare name is a relative path.
    return path + "/" if _BUCKET.fullmatch(path) else path
