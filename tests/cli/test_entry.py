"""The command line, job files, and what a user without Java or the jar is told."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import choicerank_spark
from choicerank_spark import NotConvergedError
from choicerank_spark.cli import arguments, main, task
from choicerank_spark.spark import platforms
from tests import reference as ref
from tests.platforms import tools

CASE = ref.planted(1, nodes=8)


@pytest.fixture
def flags(tmp_path):
    return tools.fit_flags(CASE, tmp_path)


def test_fit_prints_rounds_and_a_summary(spark, flags, tmp_path, capsys):
    assert main(["fit", *flags]) is None
    out, err = capsys.readouterr()
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert (
        len(re.findall(r"^round +\d+  L1 ", err, re.M))
        == summary["rounds"]
        == len(summary["history"])
    )
    flows = ref.shares(CASE.weights, ref.newton(CASE)) * CASE.departures[:, None]
    src, dst = divmod(flows.argmax(), 8)
    assert re.match(
        rf"The busiest 10 of \d+ edges\s+From.*\n +{src} +{dst} +{flows.max():.0f} ", out
    )
    assert re.findall(r"^[HT].*", out, re.M)[1:] == ["How far to trust this", "To improve it"]
    assert f"Converged after {summary['rounds']} rounds on local: 8 nodes" in out
    assert spark.range(1).count() == 1


def test_a_written_output_is_a_success_even_if_it_cannot_be_listed(
    spark, flags, capsys, monkeypatch
):
    monkeypatch.setattr(choicerank_spark.Result, "look_up", lambda _: 1 / 0)
    assert main(["fit", *flags]) is None
    out, err = capsys.readouterr()
    assert "Could not list the busiest edges" in err
    assert "Converged after" in out


def test_failures_get_one_line_and_their_own_exit_code(spark, flags, capsys):
    for extra, code, message in (
        ("--max-rounds=2", 3, "Not converged after 2"),
        ("--alpha=1", 2, "--alpha must be"),
        ("--alfa=1", 2, "Unrecognized"),
    ):
        with pytest.raises(SystemExit) as caught:
            main(["fit", *flags, "--quiet", extra])
        assert caught.value.code == code
        assert re.fullmatch(f"error: {message}[^\n]*\n", capsys.readouterr().err)


def test_the_wheel_task_returns_or_raises(spark, flags, capsys):
    with pytest.raises(NotConvergedError):
        task([*flags, "--max-rounds=2", "--warm-start="])
    assert task([*flags, "--max-rounds=2", "--accept-unconverged=true", "--json=true"]) is None
    assert json.loads(capsys.readouterr().out)["converged"] is False
    task([*flags[:2], "--command=check"])
    assert "Some flow along the edges reproduces" in capsys.readouterr().out
    assert spark.range(1).count() == 1


def test_flags_override_the_example_job_file():
    config = ["fit", "--config", str(tools.ROOT / "conf" / "job.toml")]
    _, stored = arguments.parse(config)
    _, given = arguments.parse([*config, "--count-interval", "0.8", "--no-overwrite"])
    assert (stored["count_interval"], stored["overwrite"]) == (0.9, True)
    assert (given["count_interval"], given["overwrite"]) == (0.8, False)
    assert given["edges"] == stored["edges"]


@pytest.mark.manual
def test_demo(spark, capsys, tmp_path):
    main(["demo", "--engine", "local", "--report", f"--output={tmp_path}/out"])
    out = capsys.readouterr().out
    # O'Hare had 350,380 departures in the file, 10,770 of them to LaGuardia.
    assert re.search(r"LGA +\d\.\d\d% +3\.07%", out)
    # From a separate NumPy prototype and, with distances, PySAL's spint.
    errors = {"paper": 0.289, "--structure": 0.236, "--mean-cost": 0.177, "--sample": 0.030}
    found = {k: float(re.search(rf"{k} +(0\.\d+)", out)[1]) for k in errors}
    assert found == pytest.approx(errors, abs=0.002)
    assert '"places":[[' in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.distributed
def test_spark_submit_runs_the_launcher(tmp_path):
    star = ref.Case(
        *map(ref.np.array, ([[0, 1, 1], [0, 0, 0], [0, 0, 0]], 0, [0, 2, 6], [8, 0, 0]))
    )
    command = [
        "--properties-file",
        tools.ROOT / "conf" / "laptop.conf",
        "--packages",
        platforms.installed_jar_coordinate(),
    ]
    done = tools.run(
        tools.SPARK_SUBMIT,
        *command,
        tools.LAUNCHER,
        "fit",
        *tools.fit_flags(star, tmp_path),
        "--engine=graphframes",
        SPARK_LOCAL_IP=None,  # as on a laptop, where Spark logs a warning before the job starts
    )
    assert_allclose(ref.matrix(tmp_path / "out" / "edges", 3)[0], [0, 0.3, 0.7], atol=1e-6)
    assert "rounds on graphframes" in done.stdout
    assert " INFO " not in done.stderr


def test_the_packaged_launcher_is_the_one_in_jobs(capsys):
    main(["launcher"])
    assert Path(capsys.readouterr().out.strip()).read_text() == tools.LAUNCHER.read_text()


def test_no_java(flags):
    environment = {**os.environ, "JAVA_HOME": "/nowhere"}
    done = subprocess.run(
        [sys.executable, "-m", "choicerank_spark", "fit", *flags, "--engine=sql", "--quiet"],
        env=environment,
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr.count("\n")) == (4, 1)
    assert "Spark needs Java 17, and JAVA_HOME is /nowhere" in done.stderr


def test_the_launcher_names_a_python_that_will_not_do(tmp_path):
    older = [tools.program("older_python")]
    for options, cause in ((["-S"], "No module named"), (older, "needs Python 3.10")):
        said = tools.run(sys.executable, *options, tools.LAUNCHER, code=4, cwd=tmp_path).stderr
        assert re.fullmatch(f"error: .*{cause}.*spark.pyspark.python=.*\n", said)


def test_an_ascii_stream_does_not_fail_a_finished_run(spark, tmp_path, monkeypatch):
    star = ref.Case(*map(ref.np.array, ([[0, 1], [0, 0]], 0, [0, 8], [8, 0])))
    vertices, edges = star.write(tmp_path / "in", name=["hub", "Zürich"].__getitem__)
    command = ["fit", f"--vertices={vertices}", f"--edges={edges}", f"--output={tmp_path}/ü"]
    printed = []
    for flags in ([], ["--json", "--overwrite"]):
        with open(tmp_path / "printed", "w", encoding="ascii") as stream:
            monkeypatch.setattr(sys, "stdout", stream)
            main(command + flags)
        printed.append((tmp_path / "printed").read_text())
    assert "Z\\xfcrich" in printed[0]
    assert json.loads(printed[1])["strongest"][0]["id"] == "Zürich"


def test_a_list_of_properties_in_a_job_file_stays_several(tmp_path):
    job = tmp_path / "job.toml"
    job.write_text('spark_conf = ["spark.a=1,2", "spark.b=3"]\nedges = "e"\nvertices = "v"')
    given = arguments.parse(["check", f"--config={job}"])[1]
    assert given["spark_conf"] == ["spark.a=1,2", "spark.b=3"]


def test_check_writes_nothing_and_so_has_no_overwrite():
    with pytest.raises(choicerank_spark.InputError, match="Unrecognized arguments: --overwrite"):
        arguments.parse(["check", "--edges=e", "--vertices=v", "--overwrite"])
