"""One output has one writer. platforms/ runs the same checks on S3, HDFS, Delta and Iceberg."""

import shutil
import signal
import sys
import uuid
from pathlib import Path

import psutil
import pytest

from choicerank_spark import InputError, SetupError, fit, load
from choicerank_spark.cli import main
from choicerank_spark.inputs.sources.reader import Reader
from choicerank_spark.run import fitting
from choicerank_spark.storage.catalog import Table
from choicerank_spark.storage.filesystems import ArrowFiles
from choicerank_spark.storage.paths import StoragePath
from tests import reference as ref
from tests.outputs import two_runs
from tests.outputs.two_runs import FIRST, OLD, SECOND, Runs
from tests.platforms import tools

pytestmark = [pytest.mark.stores, pytest.mark.loss]


@pytest.fixture
def runs(spark, tmp_path, monkeypatch, request):
    kind = getattr(request, "param", "folder")
    if kind == "folder":
        yield Runs(spark, str(tmp_path / "results" / "out"), tmp_path / "in")
        return
    if kind == "tables":  # which hold the claim themselves, as they do under a metastore
        monkeypatch.setattr(Table, "private_schema_folder", lambda _: None)
    schema = f"runs_{uuid.uuid4().hex[:6]}"
    spark.sql(f"CREATE NAMESPACE {schema} LOCATION '{tmp_path}/results'")
    yield Runs(spark, f"table:{schema}.w", tmp_path / "in")
    spark.sql(f"DROP NAMESPACE {schema} CASCADE")


def files(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def only_the_output(folder):
    names = {path.name for path in folder.iterdir()}
    if names == {"out"}:
        return {x.name for x in (folder / "out").iterdir()} == {"edges", "summary.json", "vertices"}
    return names == {"w_edges", "w_summary", "w_vertices"}


@pytest.mark.parametrize("runs", ["folder", "tables", "no metastore"], indirect=True)
def test_a_live_run_keeps_its_output(runs, tmp_path):
    two_runs.check_a_live_run_keeps_its_output(runs, lambda: files(tmp_path / "results"))
    two_runs.check_renewals_keep_the_claim(runs)
    assert only_the_output(tmp_path / "results")


@pytest.mark.parametrize("second_succeeds", [True, False])
@pytest.mark.parametrize("runs", ["folder", "tables"], indirect=True)
def test_a_run_that_lost_its_claim_goes_no_further(runs, tmp_path, second_succeeds):
    two_runs.check_a_run_that_lost_its_claim_goes_no_further(runs, second_succeeds)
    assert only_the_output(tmp_path / "results")


@pytest.mark.parametrize("renames_folders", [True, False])
def test_a_run_that_stalls_inside_one_request_harms_nothing(runs, monkeypatch, renames_folders):
    """Also where, as on an object store, files move one at a time and need no folder to go to."""

    def locate(_, path):
        uri = f"file://{str(path).removeprefix('file:')}"
        return StoragePath(uri, ArrowFiles(uri))

    def move(files, path, target, real=ArrowFiles.move):
        if files.entry(path):
            files.make_folder(target.rpartition("/")[0])
        real(files, path, target)

    if not renames_folders:
        monkeypatch.setattr("choicerank_spark.outputs.publishing.locate", locate)
        monkeypatch.setattr(ArrowFiles, "move", move)
    two_runs.check_a_run_that_lost_its_claim_goes_no_further(runs, True, two_runs.REQUESTS)


def test_a_stopped_process_holds_its_output_and_a_killed_one_does_not(runs, tmp_path, capsys):
    def flags(who):
        vertices, edges = runs.tables[who]
        given = {"vertices": vertices, "edges": edges, "output": runs.output, "seed": who}
        return ["fit", "--overwrite", *(f"--{name}={x}" for name, x in given.items())]

    runs.fit(OLD)
    log, scratch = tmp_path / "log", f"--scratch={tmp_path / 'scratch'}"
    with tools.started(
        sys.executable, tools.program("stop_in_the_swap"), *flags(FIRST), scratch, log=log
    ) as first:
        tools.wait_for(lambda: psutil.Process(first.pid).status() == "stopped", first, log)
        before = files(tmp_path)
        with pytest.raises(SystemExit) as caught:
            main([*flags(SECOND), scratch])
        assert (caught.value.code, files(tmp_path)) == (4, before)
        assert f"is in use by process {first.pid} of " in capsys.readouterr().err
    assert first.returncode == -signal.SIGKILL
    assert any((tmp_path / "scratch").iterdir())
    main([*flags(SECOND), scratch])
    assert "Waiting" not in capsys.readouterr().err
    assert runs.owner() == SECOND
    assert only_the_output(tmp_path / "results")
    assert not any((tmp_path / "scratch").iterdir())


def during_the_fit(monkeypatch, meanwhile):
    def estimate(*args, real=fitting.estimate, **options):
        monkeypatch.setattr(fitting, "estimate", real)
        summary = real(*args, **options)
        meanwhile()
        return summary

    monkeypatch.setattr(fitting, "estimate", estimate)


def test_runs_to_two_outputs_leave_each_others_scratch_and_state_alone(runs, tmp_path, monkeypatch):
    shared = {"scratch": tmp_path / "both/scratch", "checkpoint_dir": tmp_path / "both/state"}
    shared["checkpoint_seconds"] = 0

    def second_run():
        before = files(tmp_path / "both")
        assert any(path.name == "state.json" for path in before)
        model = runs.fit(SECOND, output=tmp_path / "other", restart=True, **shared)
        assert any("Another run is using --checkpoint-dir" in x for x in model.summary["warnings"])
        assert files(tmp_path / "both") == before

    during_the_fit(monkeypatch, second_run)
    runs.fit(FIRST, **shared)
    assert runs.owner() == FIRST
    assert ref.by_edge(load(tmp_path / "other").edges)["hub", "a"] == pytest.approx(0.7)


@pytest.mark.parametrize("runs", ["folder", "tables"], indirect=True)
def test_a_warm_start_is_used_whole_or_not_at_all(runs, tmp_path, monkeypatch):
    """From its own answer a fit takes one round, so the rounds tell which start it had."""

    def warm():
        summary = fit(*runs.tables[OLD], warm_start=runs.output, spark=runs.spark).summary
        is_warned = any("--warm-start" in warning for warning in summary["warnings"])
        assert is_warned != summary["warm_start"]
        return summary["warm_start"], summary["rounds"]

    cold = runs.fit(OLD).summary["rounds"]
    outcomes = []
    with two_runs.paused(lambda: outcomes.append(warm())):
        runs.fit(OLD, tol=1e-9)
    assert set(outcomes) == {(True, 1), (False, cold)}

    def table(reader, source, schema, *args, real=Reader.table, **options):
        if schema.name == "--warm-start":
            runs.fit(SECOND)  # between opening it and reading it
        return real(reader, source, schema, *args, **options)

    with monkeypatch.context() as patch:
        patch.setattr(Reader, "table", table)
        assert warm() == (False, cold)

    def open_engine(*args, real=fitting.open_engine):
        monkeypatch.setattr(fitting, "open_engine", real)
        runs.fit(SECOND)  # once it has been read, and before the engine takes it
        return real(*args)

    runs.fit(OLD)
    monkeypatch.setattr(fitting, "open_engine", open_engine)
    assert warm() == (True, 1)


def test_a_warm_start_that_nobody_is_writing_keeps_its_errors(runs, tmp_path):
    runs.fit(OLD)
    Path(runs.output, "summary.json").unlink()
    for source, cause in ((runs.output, "not a complete output"), ("table:no.such", "has no")):
        with pytest.raises(InputError, match=cause):
            fit(*runs.tables[OLD], warm_start=source)
    with pytest.raises(InputError, match="--warm-start"):
        runs.fit(OLD, output=tmp_path / "new", warm_start=tmp_path / "new")
    assert not (tmp_path / "new").exists()


def test_a_run_whose_claim_was_deleted_says_so(runs, monkeypatch):
    during_the_fit(monkeypatch, lambda: shutil.rmtree(runs.output))
    with pytest.raises(SetupError, match="has lost its claim"):
        runs.fit(FIRST)
