"""A Connect server whose files are not the client's: the same path leads somewhere else there."""

import json
import sys
from types import SimpleNamespace

import pytest
from numpy.testing import assert_allclose

from tests import reference as ref
from tests.platforms import tools

pytestmark = pytest.mark.stores
CASE = ref.planted(1, nodes=8)
SHARES = ref.shares(CASE.weights, ref.newton(CASE))
TABLES = ("--vertices=table:vertices", "--edges=table:edges")
IN_SESSION = (sys.executable, tools.program("remote_session"))


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    own, shared = tmp_path_factory.mktemp("server"), tmp_path_factory.mktemp("shared")
    (own / "disk").mkdir()
    mounts = "spark.hadoop.fs.viewfs.mounttable.server"
    settings = {
        "spark.hadoop.fs.defaultFS": "viewfs://server/",
        f"{mounts}.linkFallback": f"file://{own}/disk",
        f"{mounts}.link.{shared}": f"file://{shared}",
        f"{mounts}.link./warehouse": f"file://{own}/warehouse",
        "spark.sql.warehouse.dir": "viewfs://server/warehouse/tables",
    }
    with tools.connect_server(own, settings) as url:

        def run(*command, code=0):
            return tools.run(*command, code=code, SPARK_REMOTE=url)

        CASE.write(shared / "in")
        run(*IN_SESSION, "create_tables", shared / "in")
        yield SimpleNamespace(run=run, disk=own / "disk", shared=shared)


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.loss
def test_a_folder_that_the_server_does_not_see_is_refused_and_kept(server, tmp_path):
    out, fit = server.shared / "out", (*tools.CHOICERANK, "fit", *TABLES, "--overwrite")
    server.run(*fit, f"--output={out}")  # tables in, whose files only the server reaches
    assert_allclose(ref.matrix(out / "edges", 8), SHARES, atol=1e-6)
    out.rename(tmp_path / "out")
    before = files(tmp_path)
    said = server.run(*fit, f"--output={tmp_path / 'out'}", code=4).stderr
    assert said.startswith("error: Spark and this process do not see the same files")
    assert files(tmp_path) == before
    assert files(server.disk) == {}


def test_tables_in_and_out_need_no_shared_folder(server):
    fit = (*tools.CHOICERANK, "fit", *TABLES, "--output=table:spark_catalog.default.w")
    server.run(*fit, "--groups")
    server.run(*fit, "--overwrite")
    tables, columns, edges = json.loads(server.run(*IN_SESSION, "describe_output").stdout)
    assert sorted(tables) == ["w_edges", "w_summary", "w_vertices"]
    assert "group" not in columns
    assert {(src, dst): share for src, dst, share, _ in edges} == pytest.approx(
        {(src, dst): SHARES[src, dst] for src, dst in zip(*SHARES.nonzero(), strict=True)}, abs=1e-6
    )
    shown = json.loads(server.run(*tools.CHOICERANK, "show", "table:w", "3", "--json").stdout)
    assert [x["probability"] for x in shown["targets"]] == pytest.approx(
        sorted(SHARES[3][SHARES[3] > 0], reverse=True), abs=1e-6
    )


def test_evaluate_needs_no_shared_folder(server):
    kl = float(server.run(*IN_SESSION, "evaluate").stdout)
    assert kl == pytest.approx(0.25 * ref.np.log(0.25 / 0.3) + 0.75 * ref.np.log(0.75 / 0.7))


@pytest.mark.parametrize("parser", ["pyarrow", "spark"])
def test_reports_and_trips_are_read_with_no_scratch(server, parser):
    folder = server.shared / parser
    (folder / "trips").mkdir(parents=True)
    for month, rides in (("may", "AB"), ("june", "BC")):
        rows = "".join(f"{ride},1,2\n" for ride in rides)
        (folder / "trips" / month).write_text(f"ride_id,start_station_id,end_station_id\n{rows}")
    (folder / "views.csv").write_text("May\nid,traffic\n/,8\n/a,2\n/b,1\n/b/,5\nTotal,16\n")
    (folder / "links.csv").write_text("src,dst\nhttp://x.test,/a\nhttp://x.test,/b\n")
    said = server.run(*IN_SESSION, "read_text", folder, parser).stdout
    assert json.loads(said) == [[["1", "2", 3]], 3, 2]
