"""An S3 server, through Hadoop's s3a."""

import json
import uuid
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

from tests import reference as ref
from tests.outputs import two_runs
from tests.platforms import s3, tools

pytestmark = pytest.mark.stores
FIRST, CASE = ref.planted(2, nodes=8), ref.planted(1, nodes=8)


@pytest.fixture(scope="module")
def running():
    with s3.running() as server:
        yield server


@pytest.fixture
def server(running):
    yield running
    running.only_below, running.hold = "", lambda *_: False


@pytest.fixture
def bucket(server):
    server.bucket(name := f"b{uuid.uuid4().hex[:8]}")
    return name


def command(server, *flags):
    settings = (f"--spark-conf={name}={value}" for name, value in server.settings.items())
    return [*tools.CHOICERANK, *flags, *settings]


def uploaded(server, case, prefix, folder):
    for path in map(Path, case.write(folder)):
        server.put(f"{prefix}/{path.name}", path.read_bytes())
    return [f"s3a://{prefix}/{name}.parquet" for name in ("vertices", "edges")]


def holds_only(server, prefix, case):
    """Check that a prefix has this case's result and nothing else, and return its summary."""
    assert {key.split("/")[0] for key in server.keys(prefix)} == {
        "edges",
        "summary.json",
        "vertices",
    }
    edges = pq.read_table(f"{prefix}/edges", filesystem=server.files)
    assert_allclose(ref.matrix(edges, 8), ref.shares(case.weights, ref.newton(case)), atol=1e-6)
    return json.loads(server.files.open_input_file(f"{prefix}/summary.json").read())


def test_several_fits_to_one_output_in_one_session(server, bucket, tmp_path):
    first = uploaded(server, FIRST, f"{bucket}/in/first", tmp_path)
    second = uploaded(server, CASE, f"{bucket}/in/second", tmp_path)
    submit = [tools.SPARK_SUBMIT, "--master", "local[2]", *tools.conf(server.settings)]
    tools.run(*submit, tools.program("three_fits"), *first, *second, f"s3a://{bucket}/results/out")
    holds_only(server, f"{bucket}/results/out", CASE)
    assert all(key.startswith("out/") for key in server.keys(f"{bucket}/results"))


def test_the_top_of_a_bucket(server, bucket, tmp_path):
    for case, output in ((FIRST, f"s3a://{bucket}/"), (CASE, f"s3a://{bucket}")):
        flags = [*tools.fit_flags(case, tmp_path), f"--output={output}", "--overwrite"]
        tools.run(*command(server, "fit", *flags))
        holds_only(server, bucket, case)


def test_permission_on_the_prefix_alone(server, bucket, tmp_path):
    prefix = f"{bucket}/teams/growth"
    flags = [*tools.fit_flags(CASE, tmp_path), "--overwrite"]
    server.only_below = prefix + "/"
    for _ in range(2):
        tools.run(*command(server, "fit", *flags, f"--output=s3a://{prefix}"))
    said = tools.run(
        *command(server, "fit", *flags, "--quiet", f"--output=s3a://{bucket}/other"), code=4
    ).stderr
    assert said.startswith(f"error: Cannot write to s3a://{bucket}/other: ")
    assert said.count("\n") == 1
    server.only_below = ""
    holds_only(server, prefix, CASE)


def test_over_connect_where_pyarrow_is_the_client(server, bucket, tmp_path):
    prefix, inputs = f"{bucket}/teams/growth", f"{bucket}-in/graph"
    server.bucket(f"{bucket}-in")
    vertices, edges = uploaded(server, CASE, inputs, tmp_path)
    with tools.connect_server(tmp_path, server.settings) as url:

        def fit(*flags):
            command = [*tools.CHOICERANK, "fit", *flags, "--overwrite"]
            tools.run(*command, SPARK_REMOTE=url, **server.environment)

        fit(f"--vertices={vertices}", f"--edges={edges}", f"--output=s3a://{bucket}")
        holds_only(server, bucket, CASE)
        server.only_below = prefix + "/"
        for case in (FIRST, CASE):
            fit(*tools.fit_flags(case, tmp_path), f"--output=s3a://{prefix}")
    server.only_below = ""
    holds_only(server, prefix, CASE)


def test_two_runs(server, bucket):
    submit = [tools.SPARK_SUBMIT, "--master", "local[2]", *tools.conf(server.settings)]
    tools.run(
        *submit,
        two_runs.__file__,
        f"s3a://{bucket}/results/out",
        PYTHONPATH=tools.ROOT,
        timeout=1800,
    )
    names = {key.split("/")[1] for key in server.keys(f"{bucket}/results")}
    assert names == {"edges", "summary.json", "vertices"}


@pytest.mark.parametrize("machine", ["the same", "another"])
def test_a_kill_during_the_swap(server, bucket, tmp_path, machine):
    out, log = f"{bucket}/results/out", tmp_path / "log"
    flags = [f"--output=s3a://{out}", "--overwrite"]
    tools.run(*command(server, "fit", *tools.fit_flags(FIRST, tmp_path), *flags))
    again = command(server, "fit", *tools.fit_flags(CASE, tmp_path), *flags)
    # The vertices have moved in, and of the edges only `_SUCCESS` will.
    server.hold = lambda method, path: method == "PUT" and path.startswith(f"{out}/edges/part")
    server.held.clear()
    server.released.clear()
    # With another temporary folder, a run does not see the first one's lock.
    (tmp_path / "tmp").mkdir()
    where = {"TMPDIR": tmp_path / "tmp"} if machine == "another" else {}
    with tools.started(*again, log=log) as process:
        tools.wait_for(server.held.is_set, process, log)
        assert f"in use by process {process.pid} " in tools.run(*again, code=4, **where).stderr
    server.hold = lambda *_: False
    server.released.set()
    left = server.keys(out)
    assert "summary.json" not in left
    assert any(key.startswith("vertices/part") for key in left)
    said = tools.run(*again, **where).stderr
    assert ("Waiting up to 120 s" in said) == (machine == "another")
    assert "Finishing the output" in said
    assert "L1" not in said  # no round was run again
    summary = holds_only(server, out, CASE)
    assert summary["resumed_after"] == summary["rounds"]


@pytest.mark.parametrize(("source", "most"), [("days", 3), ("days/{0,1}*.csv", 6)])
def test_requests_for_each_text_file(server, bucket, tmp_path, source, most):
    for day in range(20):
        server.put(f"{bucket}/days/{day:02}.csv", f"src,dst,count\na,b{day},{day + 1}\n".encode())
    server.requests.clear()
    flags = ["--format=counts", f"--input=s3a://{bucket}/{source}", f"--output={tmp_path}/out"]
    done = tools.run(*command(server, "prepare", *flags, "--json"))
    assert json.loads(done.stdout)["sizes"]["transitions"] == sum(range(1, 21))
    asked = [method for method, path in server.requests if "07.csv" in path]
    assert 0 < len(asked) <= most, asked
