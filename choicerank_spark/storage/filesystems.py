"""The file systems behind a `StoragePath`, each with the same few operations.

Local paths go through Python. Others go through Spark's Hadoop client, with the session's
credentials, or through pyarrow under Spark Connect, which has no JVM to ask. Each raises `OSError`.
"""

from __future__ import annotations

import contextlib
import io
import os
import re
import shutil
import stat
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING, Any, cast

from pyarrow import fs as arrow_fs

from choicerank_spark.errors import SetupError, first_line
from choicerank_spark.spark.platforms import jvm

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# Hadoop's names for stores that pyarrow knows by another.
_ARROW_SCHEMES = {"s3a": "s3", "s3n": "s3", "wasb": "abfs", "wasbs": "abfss"}
_SCHEMES_WITH_MODES = ("hdfs", "viewfs", "webhdfs", "swebhdfs")


@dataclass(frozen=True)
class Entry:
    """A file or folder in a listing. It is kept, since on an object store asking is a request."""

    name: str
    is_folder: bool
    size: int = 0
    status: Any = None  # Hadoop's own record


@dataclass(frozen=True)
class LocalFiles:
    """This machine's files."""

    prefix: str

    def entry(self, path: str) -> Entry | None:
        try:
            status = os.stat(path)
        except (OSError, ValueError):
            return Entry(os.path.basename(path), False) if os.path.islink(path) else None
        size = status.st_size if stat.S_ISREG(status.st_mode) else 0
        return Entry(os.path.basename(path), stat.S_ISDIR(status.st_mode), size)

    def entries(self, path: str) -> list[Entry]:
        return [x for name in os.listdir(path) if (x := self.entry(os.path.join(path, name)))]

    def open(self, path: str, listed: Entry | None) -> IO[bytes]:
        return open(path, "rb")

    def create(self, path: str) -> IO[bytes]:
        return open(path, "wb")

    def make_folder(self, path: str) -> None:
        os.makedirs(path, exist_ok=True)

    def move(self, path: str, target: str) -> None:
        shutil.move(path, target)

    def delete(self, path: str) -> None:
        if os.path.isdir(path) and not os.path.islink(path):
            shutil.rmtree(path)
        else:
            os.remove(path)

    def delete_empty_folder(self, path: str) -> None:
        os.rmdir(path)

    def make_private(self, path: str) -> None:
        os.makedirs(path, stat.S_IRWXU, exist_ok=True)
        with contextlib.suppress(OSError):  # some mounts have no modes
            os.chmod(path, os.stat(path).st_mode & ~(stat.S_IRWXG | stat.S_IRWXO))

    def copy_permissions(self, path: str, target: str) -> None:
        with contextlib.suppress(OSError, AttributeError):  # a group of others, or Windows
            os.chown(target, -1, os.stat(path).st_gid)
        with contextlib.suppress(OSError):
            shutil.copystat(path, target)  # which takes an access control list too
            os.utime(target)


@contextlib.contextmanager
def _as_os_error() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        cause = getattr(error, "java_exception", None)
        # pyspark turns some of the JVM's errors into its own.
        if cause is None and not type(error).__module__.startswith("pyspark"):
            raise
        absent = cause is not None and cause.getClass().getSimpleName() == "FileNotFoundException"
        raise (FileNotFoundError if absent else OSError)(first_line(error)) from None


class HadoopFiles:
    """The file system that a classic session finds for a path."""

    prefix = ""

    def __init__(self, spark: SparkSession, path: str) -> None:
        self._jvm = jvm(spark)
        self._path = self._jvm.org.apache.hadoop.fs.Path
        try:
            self._fs = self._path(path).getFileSystem(
                spark._jsparkSession.sessionState().newHadoopConf()
            )
        except Exception as error:
            raise SetupError(
                f"Spark cannot reach {path}: {getattr(error, 'java_exception', error)}. "
                "Check the path, and that the session has this file system's connector."
            ) from None
        self.scheme = self._fs.getUri().getScheme()
        self.qualified = self._fs.makeQualified(self._path(path)).toString()

    def entry(self, path: str) -> Entry | None:
        with contextlib.suppress(FileNotFoundError), _as_os_error():
            return self._entry(self._fs.getFileStatus(self._path(path)))
        return None

    @_as_os_error()
    def entries(self, path: str) -> list[Entry]:
        return [self._entry(status) for status in self._fs.listStatus(self._path(path))]

    @_as_os_error()
    def open(self, path: str, listed: Entry | None) -> IO[bytes]:
        status = listed.status if listed else self._fs.getFileStatus(self._path(path))
        stream = self._fs.openFile(self._path(path)).withFileStatus(status).build().get()
        read = self._jvm.org.apache.commons.io.IOUtils.toByteArray
        return io.BufferedReader(_HadoopStream(stream, status.getLen(), read), 1 << 18)

    @contextlib.contextmanager
    def create(self, path: str) -> Iterator[IO[bytes]]:
        # Bytes cross to the JVM slowly, so it gets a finished local file.
        with tempfile.NamedTemporaryFile() as stream:
            yield stream
            stream.flush()
            with _as_os_error():
                self._fs.copyFromLocalFile(
                    False, True, self._path("file:" + stream.name), self._path(path)
                )

    @_as_os_error()
    def make_folder(self, path: str) -> None:
        self._fs.mkdirs(self._path(path))

    @_as_os_error()
    def move(self, path: str, target: str) -> None:
        if not self._fs.rename(self._path(path), self._path(target)):
            raise SetupError(f"Could not rename {path} to {target}. Check the permissions there.")

    @_as_os_error()
    def delete(self, path: str) -> None:
        self._fs.delete(self._path(path), True)

    @_as_os_error()
    def delete_empty_folder(self, path: str) -> None:
        self._fs.delete(self._path(path), False)

    @_as_os_error()
    def make_private(self, path: str) -> None:
        if self.scheme in _SCHEMES_WITH_MODES:
            self._fs.mkdirs(self._path(path))
            mode = self._jvm.org.apache.hadoop.fs.permission.FsPermission("700")
            self._fs.setPermission(self._path(path), mode)

    @_as_os_error()
    def copy_permissions(self, path: str, target: str) -> None:
        if self.scheme in _SCHEMES_WITH_MODES:
            status = self._fs.getFileStatus(self._path(path))
            self._fs.setPermission(self._path(target), status.getPermission())
            with contextlib.suppress(OSError), _as_os_error():  # a group of others
                self._fs.setOwner(self._path(target), None, status.getGroup())

    @staticmethod
    def _entry(status: Any) -> Entry:
        return Entry(status.getPath().getName(), status.isDirectory(), status.getLen(), status)


class _HadoopStream(io.RawIOBase):
    def __init__(self, stream: Any, size: int, read: Any) -> None:
        self._stream, self._size, self._read, self._at = stream, size, read, 0

    def readable(self) -> bool:
        return True

    seekable = readable

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def readinto(self, buffer: Any) -> int:
        length = max(0, min(len(buffer), self._size - self._at))
        if length:
            self._stream.seek(self._at)
            buffer[:length] = self._read(self._stream, length)
            self._at += length
        return length

    def close(self) -> None:
        if not self.closed:
            self._stream.close()
        super().close()


class ArrowFiles:
    """The file system that pyarrow finds for a URI."""

    prefix = ""

    def __init__(self, uri: str) -> None:
        scheme, authority = re.findall(r"^([^:]+):(//[^/]*)?", uri)[0]
        self._root = f"{scheme}:{authority}"
        # Only the root is parsed: to pyarrow a space, `%` or `?` in a path is part of URI syntax.
        # What it puts before the path is the bucket, Azure's container, or a slash.
        # It finds Azure's container only before a `dfs` host, and then uses either host itself.
        authority = re.sub(r"(@[^.]+)\.blob\.", r"\1.dfs.", authority)
        known = f"{_ARROW_SCHEMES.get(scheme, scheme)}:{authority}/path"
        try:
            self._fs, inner = arrow_fs.FileSystem.from_uri(known)
        except (ValueError, OSError, NotImplementedError) as error:
            raise SetupError(
                f"Over Spark Connect this process must reach {uri} itself, and cannot: {error}. "
                "Use table:<name>, a DataFrame, or a path that is mounted here and on the server."
            ) from None
        self._inner_root: str = inner.removesuffix("path")

    def entry(self, path: str) -> Entry | None:
        info = self._fs.get_file_info(self._inner(path))
        return None if info.type == arrow_fs.FileType.NotFound else self._entry(info)

    def entries(self, path: str) -> list[Entry]:
        # On GCS pyarrow lists a folder only if it has a marker, so the files below must tell.
        inner, is_gcs = self._inner(path), self._fs.type_name == "gcs"
        found = {}
        for info in self._fs.get_file_info(arrow_fs.FileSelector(inner, recursive=is_gcs)):
            name, _, below = info.path.removeprefix(inner).strip("/").partition("/")
            if is_gcs and below:
                found[name] = Entry(name, is_folder=True)
            else:
                found[info.base_name] = self._entry(info)
        return list(found.values())

    def open(self, path: str, listed: Entry | None) -> IO[bytes]:
        return cast(IO[bytes], self._fs.open_input_file(self._inner(path)))

    def create(self, path: str) -> IO[bytes]:
        return cast(IO[bytes], self._fs.open_output_stream(self._inner(path), compression=None))

    def make_folder(self, path: str) -> None:
        # An object store needs none, and pyarrow would write a marker in every folder above.
        if self._fs.type_name not in ("s3", "gcs"):
            self._fs.create_dir(self._inner(path))

    def move(self, path: str, target: str) -> None:
        if not self._is_folder(path):
            try:
                self._fs.move(self._inner(path), self._inner(target))
            except NotImplementedError:  # Azure without a hierarchical namespace
                self._fs.copy_file(self._inner(path), self._inner(target))
                self.delete(path)
            return
        self.make_folder(target)  # object stores rename files only
        for entry in self.entries(path):
            self.move(f"{path}/{entry.name}", f"{target}/{entry.name}")
        self.delete(path)

    def delete(self, path: str) -> None:
        remove = self._fs.delete_dir if self._is_folder(path) else self._fs.delete_file
        try:
            remove(self._inner(path))
        except OSError:
            # On GCS a folder without a marker goes with its last file, and pyarrow then fails.
            if self.entry(path) is not None:
                raise

    def delete_empty_folder(self, path: str) -> None:
        """Leave it, since pyarrow can only delete a folder with all that is in it."""

    def make_private(self, path: str) -> None:
        """Do nothing, since an object store grants access by prefix."""

    def copy_permissions(self, path: str, target: str) -> None:
        """Do nothing, for the same reason."""

    def _is_folder(self, path: str) -> bool:
        return bool((entry := self.entry(path)) and entry.is_folder)

    def _inner(self, path: str) -> str:
        return (self._inner_root + path.removeprefix(self._root).lstrip("/")).rstrip("/") or "/"

    @staticmethod
    def _entry(info: arrow_fs.FileInfo) -> Entry:
        return Entry(info.base_name, info.type == arrow_fs.FileType.Directory, info.size or 0)
