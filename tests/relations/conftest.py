import pyarrow as pa
import pytest

from choicerank_spark.relations import on_arrow
from choicerank_spark.storage.backends import ArrowBackend, SparkBackend
from choicerank_spark.storage.workspace import Workspace


@pytest.fixture
def relation(on_either, monkeypatch):
    """Make a relation from columns. On Arrow it has several parts of several batches."""
    monkeypatch.setattr(on_arrow, "BATCH_ROWS", 3)
    monkeypatch.setattr(on_arrow, "PARTITION_ROWS", 6)
    workspace = Workspace(on_either.spark)
    backend = (SparkBackend if on_either.spark else ArrowBackend)(workspace)
    yield lambda **columns: backend.relation(pa.table(columns))
    workspace.close()
