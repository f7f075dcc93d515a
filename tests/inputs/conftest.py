import pytest

from choicerank_spark.core.notes import Notes
from choicerank_spark.inputs.sources import Reader
from choicerank_spark.options.groups import TextOptions
from choicerank_spark.storage.workspace import Workspace
from tests.inputs.files import VERTICES


@pytest.fixture
def notes():
    return Notes()


@pytest.fixture
def reader(spark, notes):
    workspace = Workspace(spark)
    yield lambda **options: Reader(workspace, TextOptions(**options), notes)
    workspace.close()


@pytest.fixture
def read(reader, tmp_path):
    """Read text or bytes as a file, or else a path, and return the sorted rows."""

    def read(content, schema=VERTICES, name="table [1].csv", **options):
        path = content
        if isinstance(content, str | bytes):
            path = tmp_path / name
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        frame = reader(**options).table(path, schema)
        return sorted(map(tuple, frame.select([field.role for field in schema.fields]).collect()))

    return read
