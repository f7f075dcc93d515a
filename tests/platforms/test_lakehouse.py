"""Delta and Iceberg, in the environment that `make test-loss` makes for them."""

import uuid

import pytest
from numpy.testing import assert_allclose

from choicerank_spark import InputError, SetupError, check, fit, prepare
from choicerank_spark.spark.session import get_session
from choicerank_spark.storage.catalog import Table
from choicerank_spark.storage.claim import Claim
from tests import reference as ref
from tests.outputs import test_catalog as on_any
from tests.outputs import two_runs
from tests.platforms import jars

pytestmark = pytest.mark.lakehouse
CASE, SHARES = on_any.CASE, on_any.SHARES
EXTENSIONS = (
    "io.delta.sql.DeltaSparkSessionExtension",
    "org.apache.iceberg.spark.extensions.IcebergSparkSessionExtensions",
)


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    properties = {
        "spark.driver.memory": "3g",
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=512m",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.extensions": ",".join(EXTENSIONS),
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("delta")),
        "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
        "spark.databricks.delta.snapshotPartitions": "1",
        # Like Glue, this catalog cannot rename.
        "spark.sql.catalog.ice": "org.apache.iceberg.spark.SparkCatalog",
        "spark.sql.catalog.ice.type": "hadoop",
        "spark.sql.catalog.ice.warehouse": str(tmp_path_factory.mktemp("iceberg")),
    }
    session = get_session(
        "local", ",".join(jars.paths("delta") + jars.paths("iceberg")), properties
    )
    yield session
    session.stop()


@pytest.fixture(params=["delta", "iceberg"])
def shop(spark, request):
    catalog = {"delta": "spark_catalog", "iceberg": "ice"}[request.param]
    spark.conf.set("spark.sql.sources.default", request.param.replace("iceberg", "parquet"))
    spark.sql(f"CREATE NAMESPACE {(name := f'{catalog}.shop_{uuid.uuid4().hex[:6]}')}")
    return name


test_overwriting = pytest.mark.loss(on_any.test_overwriting_keeps_the_tables_themselves)
test_columns = on_any.test_columns_come_go_and_change_type_in_the_same_table
test_half_swapped = on_any.test_what_version_1_0_left_half_swapped_is_finished
test_never_touched = on_any.test_inputs_and_other_peoples_tables_are_never_touched
test_an_evaluation = on_any.test_an_evaluation_empties_the_tables_of_the_fit_that_it_replaces
only_delta = pytest.mark.parametrize("shop", ["delta"], indirect=True)
only_iceberg = pytest.mark.parametrize("shop", ["iceberg"], indirect=True)


def test_a_stop_at_any_step(spark, shop, monkeypatch):
    on_any.test_a_stop_at_any_step_loses_nothing(spark, shop, monkeypatch)


def test_a_claim_as_other_sessions_see_it(spark, shop, monkeypatch):
    """Each session has caches of its own, which must hide neither a renewal nor a takeover."""
    monkeypatch.setattr(Table, "private_schema_folder", lambda _: None)  # as under a metastore
    other = spark.newSession()
    first, second = (Claim(Table.named(x, f"table:{shop}.w")) for x in (spark, other))
    two_runs.as_from_another_machine(monkeypatch, renew_seconds=3, lapse_seconds=120)
    with first.held(), pytest.raises(SetupError, match=r"in use by process \d+"), second.held():
        pass
    two_runs.as_from_another_machine(monkeypatch, renew_seconds=3600, lapse_seconds=1)
    with first.held():
        assert not first.is_lost()
        with second.held():
            assert (first.is_lost(), second.is_lost()) == (True, False)
    assert on_any.listed(spark, shop) == []


@only_iceberg
def test_a_live_run_keeps_its_output(spark, shop, tmp_path):
    two_runs.check_a_live_run_keeps_its_output(two_runs.Runs(spark, f"table:{shop}.w", tmp_path))


@only_delta
def test_time_travel_to_the_earlier_result_and_a_table_that_forbids_overwriting(
    spark, shop, tmp_path
):
    edges, options = f"{shop}.w_edges", {"output": f"table:{shop}.w", "overwrite": True}
    fit(*CASE.write(tmp_path / "first"), **options)
    version = spark.sql(f"DESCRIBE HISTORY {edges}").first().version
    tables = ref.planted(2, nodes=5).write(tmp_path / "second", name=str)
    fit(*tables, **options)
    earlier = spark.sql(f"SELECT * FROM {edges} VERSION AS OF {version}")
    assert_allclose(ref.matrix(earlier, 8), SHARES, atol=1e-6)
    spark.sql(f"ALTER TABLE {edges} SET TBLPROPERTIES (delta.appendOnly = true)")
    with pytest.raises(SetupError, match=r"w_edges.*append"):
        fit(*tables, max_rounds=1, **options)


@only_delta
def test_folders_that_the_catalog_does_not_know(spark, shop, tmp_path):
    # A kill between Delta's first commit and the catalog's entry.
    spark.range(1).write.save(f"{spark.catalog.getDatabase(shop).locationUri}/w_vertices__new")
    on_any.test_folders_that_the_catalog_does_not_know(spark, shop, tmp_path)


def counts(source):
    return ref.by_edge(prepare(source, format="counts").edges, "count")


def pairs(spark, rows):
    return spark.createDataFrame(rows, "src string, dst string, count long, day int, site string")


@pytest.mark.loss
def test_paths_in_delta_tables_give_their_current_rows(spark, tmp_path):
    rows = [("a", "b", 1, 1, "x/y"), ("a", "gone", 2, 1, "x/y"), ("a", "c", 4, 1, None)]
    rows += [("b", "c", 8, 2, "z"), ("c", "a", 16, 3, "z")]
    first, second = str(tmp_path / "lake" / "t1"), str(tmp_path / "lake" / "t2")
    pairs(spark, rows).coalesce(1).write.format("delta").partitionBy("day", "site").save(first)
    spark.sql(f"DELETE FROM delta.`{first}` WHERE dst = 'gone'")
    spark.sql("SELECT 7 AS src, 8 AS dst, 32 AS count").write.format("delta").save(second)
    assert counts(f"{first}/day=1") == {("a", "b"): 1, ("a", "c"): 4}
    assert sum(counts(f"{tmp_path}/lake/t*").values()) == 1 + 4 + 8 + 16 + 32
    assert counts(f"{first}/day=1/site=x%2Fy") == {("a", "b"): 1}
    assert counts(f"{first}/day=1/site=__HIVE_DEFAULT_PARTITION__") == {("a", "c"): 4}
    assert counts(f"{first}/day={{2,3}}") == {("b", "c"): 8, ("c", "a"): 16}
    for source, cause in ((f"{first}/*/*/*.parquet", "lies inside"), (tmp_path / "lake", "holds")):
        with pytest.raises(InputError, match=f"{cause} the Delta table .*t1, .*deleted rows"):
            counts(source)


@pytest.mark.loss
@only_iceberg
def test_paths_in_iceberg_tables_are_refused_and_the_advice_works(spark, shop):
    rows = [("a", "b", 1, 1, "x"), ("a", "gone", 2, 1, "x")]
    pairs(spark, rows).coalesce(1).write.partitionBy("day").saveAsTable(f"{shop}.t")
    spark.sql(f"DELETE FROM {shop}.t WHERE dst = 'gone'")
    folder = f"{spark.catalog.getDatabase(shop).locationUri}/t"
    for inner in ("", "/data", "/data/day=1", "/*/*/*.parquet"):
        with pytest.raises(InputError, match=r"Iceberg.*deleted rows\. Give table:<name>"):
            check(folder + inner, folder + inner)
    assert counts(f"table:{shop}.t") == {("a", "b"): 1}
