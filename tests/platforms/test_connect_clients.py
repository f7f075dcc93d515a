"""Other clients than the server's own: Apache's 3.5, and pyspark-client, which has no JVM side."""

import json

import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from tests import reference as ref
from tests.platforms import tools

pytestmark = pytest.mark.slow
CASE = ref.planted(1, nodes=8)
SHARES = ref.shares(CASE.weights, ref.newton(CASE))
ALONE = {"SPARK_HOME": None, "PYSPARK_PYTHON": None}


def python(client):
    return tools.ROOT / f".venv-client-{client}" / "bin" / "python"


@pytest.mark.parametrize("scratch", ["scratch", "none"])
@pytest.mark.parametrize("client", ["3.5", "only"])
def test_fits_from_csv_and_from_data_frames(connect_url, tmp_path, client, scratch):
    for name, columns in zip(("vertices", "edges"), CASE.tables(), strict=True):
        pd.DataFrame(columns).to_csv(tmp_path / f"{name}.csv", index=False)
    command = python(client), tools.program("connect_client_fits"), tmp_path, scratch, client[0]
    said = tools.run(*command, SPARK_REMOTE=connect_url, **ALONE).stdout
    version, server, has_rdds, models = json.loads(said)
    assert (version[0], server[0], has_rdds) == (
        ("3", "4", True) if client == "3.5" else ("4", "4", False)
    )
    for rows in models:
        edges = pa.table(list(zip(*rows, strict=True)), ["src", "dst", "probability"])
        assert_allclose(ref.matrix(edges, 8), SHARES, atol=1e-6)


def test_what_a_client_lacks_gets_the_fix(connect_url, tmp_path):
    fit = "-m", "choicerank_spark", "fit", *tools.fit_flags(CASE, tmp_path)
    said = tools.run(python("only"), *fit, "--engine=sql", "--quiet", code=4, **ALONE).stderr
    assert said.startswith("error: pyspark-client cannot start a local Spark. Set SPARK_REMOTE")
    without_grpc = tools.ROOT / ".venv-oldest" / "bin" / "python"
    said = tools.run(without_grpc, *fit, code=4, SPARK_REMOTE=connect_url, **ALONE).stderr
    assert "pip install 'pyspark[connect]'" in said
    assert "Traceback" not in said
    tools.run(python("only"), *fit, SPARK_REMOTE=connect_url, **ALONE)
    assert_allclose(ref.matrix(tmp_path / "out" / "edges", 8), SHARES, atol=1e-6)
