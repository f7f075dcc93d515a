"""What a path means: globs, folders of other table formats, volumes."""

import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from choicerank_spark import InputError, SetupError, check, fit, prepare
from choicerank_spark.storage.paths import lies_in, locate, path_of
from tests import reference as ref

FILES = ["a/1.csv", "a/2.csv", "b/1.csv", "b/c/3.csv", "{x}/1.csv", "x/2.csv"]


@pytest.mark.parametrize(
    "pattern",
    [
        "{a,b}/1.csv",
        "a/{1,2,9}.csv",
        "{a/2,b/c/3}.csv",
        "{a,{b,b/c}}/*.csv",
        "{a,[ab]}/1*",
        "a/[^1].*",
        "{a}",
    ],
)
def test_globs_match_what_hadoop_matches(spark, tmp_path, pattern):
    for name in FILES:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    glob = spark._jvm.org.apache.hadoop.fs.Path(f"file:{tmp_path}/{pattern}")
    statuses = glob.getFileSystem(spark._jsc.hadoopConfiguration()).globStatus(glob)
    expected = sorted({status.getPath().toUri().getPath() for status in statuses})
    assert sorted(map(str, locate(spark, tmp_path / pattern).matches())) == expected != []
    assert [x.name for x in locate(spark, tmp_path / "{x}" / "*").matches()] == ["1.csv"]


def test_text_folders_are_read_once_whatever_else_they_hold(spark, tmp_path):
    rows = {
        "all/1.csv": 1,
        "all/2.csv": 2,
        "all/_skipped.csv": 64,
        "day=1/value=2/3.csv": 4,
        "4.csv": 8,
    }
    for name, count in rows.items():
        (tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "in" / name).write_text(f"src,dst,count\na,b,{count}\n")
    (tmp_path / "in" / "day=1/value=2/5.csv").write_text("src;dst;count\na;b;16\n", "utf-16")
    for source, total in (("in", 31), ("in/{all,4.csv}", 11), ("in/all/1*", 1)):
        assert prepare(tmp_path / source, format="counts").summary["sizes"]["transitions"] == total


@pytest.mark.parametrize(
    ("log", "kind"),
    [(".hoodie/hoodie.properties", "Hudi"), ("metadata/00001-a.metadata.json", "Iceberg")],
)
def test_a_path_in_or_around_another_formats_table_is_refused(spark, tmp_path, log, kind):
    table = tmp_path / "lake" / "t"
    ref.write(table / "day=1" / "part.parquet", {"src": ["a"], "dst": ["b"], "count": [1]})
    (table / log).parent.mkdir()
    (table / log).touch()
    for source in (table, table / "day=1", table / "day=1" / "part.parquet", table.parent):
        with pytest.raises(InputError, match=f"{kind}.*deleted rows. Give table:<name>"):
            check(source, source)
    (table / "notes.csv").write_text("src,dst,count\na,b,3\n")
    assert prepare(table / "notes.csv", format="counts").summary["sizes"]["transitions"] == 3


def test_a_folder_named_metadata_makes_no_table(spark, tmp_path):
    ref.write(tmp_path / "data" / "part.parquet", {"src": ["a"], "dst": ["b"], "count": [3]})
    ref.write(tmp_path / "metadata" / "stations.parquet", {"id": ["a"]})
    assert prepare(tmp_path / "data", format="counts").summary["sizes"]["transitions"] == 3


def test_delta_without_its_jar_gets_the_fix(spark, tmp_path):
    path = ref.write(tmp_path / "day=1" / "part.parquet", {"src": ["a"], "dst": ["b"]})
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(SetupError, match=r"cannot read Delta\. Start it with the delta-spark jar"):
        check(path, tmp_path / "day=1")


def test_volumes_are_plain_files_on_databricks(spark, monkeypatch):
    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "16.4")
    for path in ("/Volumes/main/default/v/out/", "dbfs:/Volumes/main/default/v/out"):
        place = locate(spark, path)
        assert (type(place.files).__name__, place.uri) == (
            "LocalFiles",
            "/Volumes/main/default/v/out",
        )
        assert lies_in(path_of("dbfs:/Volumes/main/default/v/out/edges/part.parquet"), place.path)


def test_overlaps_show_across_the_spellings_of_s3():
    assert lies_in(path_of("s3://bucket/a/b"), "s3a://bucket/a")
    assert not lies_in(path_of("s3://bucket/ab"), "s3a://bucket/a")


def test_overlaps_show_across_the_spellings_of_azure():
    folder = "abfss://c@account.dfs.core.windows.net/a"
    assert lies_in("wasbs://c@account.blob.core.windows.net/a/b", folder)
    assert not lies_in("abfss://d@account.dfs.core.windows.net/a/b", folder)


@pytest.mark.stores
@pytest.mark.loss
@pytest.mark.parametrize("path", ["", "/", "/c", "/a/c", "/a b/50%/?.csv"])
@pytest.mark.parametrize(
    "root",
    [
        "abfss://c@account.dfs.core.windows.net",
        "abfs://c@account.dfs.core.windows.net",
        "wasbs://c@account.blob.core.windows.net",
        "abfss://account.blob.core.windows.net/c",
        "gs://anonymous@c",
    ],
)
def test_pyarrow_gets_the_container_and_the_path(root, path):
    """No request is made: pyarrow only parses the URI."""
    if int(pa.__version__.split(".")[0]) < 16 and not root.startswith("gs"):
        with pytest.raises(SetupError, match="this process must reach"):
            locate(None, root + path)
        return
    place = locate(None, root + path)
    assert place.files._inner(place.path) == "c" + path.rstrip("/")
    assert place.files._inner((place / "x").path) == "c" + path.rstrip("/") + "/x"


@pytest.mark.parametrize("fault", ["turned off", "not writable"])
def test_a_fit_goes_on_without_the_default_scratch_folder(spark, tmp_path, monkeypatch, fault):
    """As on a Databricks workspace without dbfs:/tmp, where the cluster would be the faster."""
    case = ref.planted(1, nodes=8)
    tables = case.write(tmp_path)
    default = {"turned off": "nostore://x/tmp", "not writable": f"{tables[0]}/tmp"}[fault]
    monkeypatch.setattr("choicerank_spark.storage.workspace.is_local", lambda _: False)
    monkeypatch.setattr(type(spark.sparkContext), "getCheckpointDir", lambda _: default)
    monkeypatch.setattr("choicerank_spark.engines.choose.cluster_is_faster", lambda *_: True)
    model = fit(*tables)
    assert model.summary["engine"] == "local"
    assert_allclose(
        ref.matrix(model.edges, 8), ref.shares(case.weights, ref.newton(case)), atol=1e-6
    )
    with pytest.raises(SetupError, match=r"needs a scratch folder.*--scratch"):
        fit(*tables, engine="sql")
