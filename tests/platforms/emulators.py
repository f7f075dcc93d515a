"""Azure Blob Storage (Azurite) and Google Cloud Storage on loopback, as pyarrow reaches them."""

import base64
import contextlib
import socket
import sys
from datetime import timedelta
from types import SimpleNamespace

from pyarrow import fs

from choicerank_spark.storage import filesystems
from tests.platforms import tools

AZURITE = tools.ROOT / ".azurite" / "node_modules" / ".bin" / "azurite-blob"
ACCOUNT, KEY = "account", base64.b64encode(b"dummy").decode()


@contextlib.contextmanager
def _listening(command, port, folder, **environment):
    def is_up():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with tools.started(*command, log=folder / "log", cwd=folder, **environment) as process:
        tools.wait_for(is_up, process, folder / "log")
        yield


def _send_to(patch, emulated):
    """Keep pyarrow's own parsing of a URI, and swap the host that it names for the emulator."""

    def from_uri(uri):
        parsed, path = fs.FileSystem.from_uri(uri)
        assert parsed.type_name == emulated.type_name
        return emulated, path

    names = {"FileType": fs.FileType, "FileSelector": fs.FileSelector}
    patched = SimpleNamespace(FileSystem=SimpleNamespace(from_uri=from_uri), **names)
    patch.setattr(filesystems, "arrow_fs", patched)


@contextlib.contextmanager
def azure(folder, patch):
    """Give the URI of an empty container, and a client for it."""
    port = tools.free_port()
    command = [AZURITE, "--blobHost", "127.0.0.1", "--blobPort", port, "--inMemoryPersistence"]
    command += ["--disableTelemetry", "--skipApiVersionCheck", "--silent"]
    with _listening(command, port, folder, AZURITE_ACCOUNTS=f"{ACCOUNT}:{KEY}"):
        client = fs.AzureFileSystem(
            ACCOUNT,
            account_key=KEY,
            blob_storage_authority=f"127.0.0.1:{port}",
            dfs_storage_authority=f"127.0.0.1:{port}",
            blob_storage_scheme="http",
            dfs_storage_scheme="http",
        )
        client.create_dir("bucket")
        _send_to(patch, client)
        yield f"abfss://bucket@{ACCOUNT}.dfs.core.windows.net", client


@contextlib.contextmanager
def gcs(folder, patch):
    """Give the URI of an empty bucket, and a client for it."""
    port = tools.free_port()
    command = [sys.executable, "-m", "gcp_storage_emulator", "start", "--in-memory"]
    command += ["--host=127.0.0.1", f"--port={port}", "--default-bucket=bucket"]
    with _listening(command, port, folder):
        client = fs.GcsFileSystem(
            anonymous=True,
            scheme="http",
            endpoint_override=f"127.0.0.1:{port}",
            retry_time_limit=timedelta(seconds=5),
        )
        _send_to(patch, client)
        yield "gs://anonymous@bucket", client
