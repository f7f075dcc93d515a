"""Airflow 3: fit each day's traffic with spark-submit, starting from the last complete run.

The Variable `choicerank_root` names a folder that both Spark and Airflow reach:

    edges/              the graph
    traffic/<day>/      that day's vertices; with the param `by`, a row for each node and hour
    results/<day>/      written here, with report.html

It needs apache-airflow-providers-apache-spark 6.2 or later, for `durable`.
docs/airflow.md lists the other Variables and the connection.
"""

from __future__ import annotations

import json
import re
import subprocess
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.sdk import (
    CronDataIntervalTimetable,
    ObjectStoragePath,
    Param,
    Variable,
    dag,
    get_current_context,
    task,
)

LAUNCHER = str(Path(__file__).with_name("choicerank_job.py"))
HADOOP_SCHEMES = ("hdfs:", "viewfs:")
TIME_ZONE = "UTC"  # in which the traffic's days begin and end
LONGEST_WAIT = timedelta(hours=20)  # for a day's traffic; less than a day, since runs take turns
# What Spark, `hdfs dfs -put` and other copiers call a file or a folder until it is whole.
UNFINISHED = re.compile(r"_temporary|.*\.(_COPYING_|tmp|part|partial)")


def day_to_fit(named: str | None, logical_date: datetime | None, run_after: datetime) -> date:
    """Return the day that a run names, or else the last one that was complete when it began."""
    if named:
        return date.fromisoformat(named)
    if logical_date:
        return logical_date.astimezone(ZoneInfo(TIME_ZONE)).date()
    return run_after.astimezone(ZoneInfo(TIME_ZONE)).date() - timedelta(days=1)


def day_of_this_run() -> str:
    """Return the day that the running task is for."""
    context = get_current_context()
    # Manual and asset-triggered runs may have no logical date.
    dates = context.get("logical_date"), context["dag_run"].run_after
    return day_to_fit(context["params"]["day"], *dates).isoformat()


def root_folder() -> str:
    """Return the folder that has the graph, the traffic and the results."""
    return Variable.get("choicerank_root").rstrip("/")


def hdfs(*words: str) -> str:
    """Run `hdfs dfs` through spark-submit, which the worker has anyway. Nothing found is ''."""
    shell = ["--master=local", "--deploy-mode=client", "--class=org.apache.hadoop.fs.FsShell"]
    command = ["spark-submit", *shell, "spark-internal", *words]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode and "No such file or directory" not in done.stderr:
        raise OSError(f"hdfs dfs {' '.join(words)} failed: {done.stderr[-2000:]}")
    return done.stdout


def for_airflow(folder: str) -> str:
    """Respell Azure's `container@account`, since Airflow reads `connection@container` there."""
    return re.sub(r"^(?:abfs|wasb)s?://([^@/]+)@([^./]+)[^/]*", r"abfs://\2@\1", folder)


def names_in(folder: str) -> list[str]:
    """List a folder, or name a file. Airflow's own paths have no `hdfs` scheme."""
    if folder.startswith(HADOOP_SCHEMES):
        return [path.rsplit("/", 1)[-1] for path in hdfs("-ls", "-C", folder).splitlines()]
    path = ObjectStoragePath(for_airflow(folder))
    if path.is_file():
        return [path.name]
    return [child.name for child in path.iterdir()] if path.exists() else []


def has_arrived(names: list[str]) -> bool:
    """Tell whether a folder with these names in it has data that nothing is still writing."""
    has_data = any(not name.startswith(("_", ".")) for name in names)
    return has_data and ("_SUCCESS" in names or not any(map(UNFINISHED.fullmatch, names)))


def read_summary(folder: str) -> dict[str, Any]:
    """Return a result's summary. A result has none while it is unfinished or being replaced."""
    if folder.startswith(HADOOP_SCHEMES):
        return json.loads(hdfs("-cat", f"{folder}/summary.json") or "{}")
    path = ObjectStoragePath(for_airflow(folder)) / "summary.json"
    try:
        return json.loads(path.read_text())
    except (FileNotFoundError, NotADirectoryError):
        return {}


@dag(
    # A run starts when its day ends. With a plain "@daily" its date would be the day just begun.
    schedule=CronDataIntervalTimetable("0 0 * * *", timezone=TIME_ZONE),
    start_date=datetime(2026, 1, 1, tzinfo=ZoneInfo(TIME_ZONE)),
    catchup=False,
    max_active_runs=1,  # backfills ignore this; each fit's claim on its output keeps them apart
    default_args={"retries": 2},
    params={
        "day": Param(
            None, type=["null", "string"], format="date", description="Default: the run's"
        ),
        "by": Param(
            None,
            type=["null", "string"],
            description="Columns that split the day's traffic, such as hour or hour,device",
        ),
        "max_set_aside": Param(
            0.1,
            type="number",
            minimum=0,
            maximum=1,
            description="The run fails if the edges cannot carry over this share of the traffic",
        ),
        "flags": Param(
            [],
            type="array",
            items={"type": "string"},
            description="More flags of fit, such as --entries-column=entrances or --structure",
        ),
    },
)
def choicerank() -> None:
    """Estimate the day's traffic on each edge."""

    # Between two looks it frees its worker, for ever longer.
    @task.sensor(
        mode="reschedule",
        poke_interval=10,
        exponential_backoff=True,
        max_wait=900,
        timeout=LONGEST_WAIT,
    )
    def wait_for_traffic() -> bool:
        """Wait until the day's traffic is there."""
        folder = f"{root_folder()}/traffic/{day_of_this_run()}"
        print(f"Looking for the traffic in {folder}.")
        return has_arrived(names_in(folder))

    @task(multiple_outputs=True)
    def plan() -> dict[str, Any]:
        """Fix the warm start once, so that every retry runs the same command."""
        context, root, day = get_current_context(), root_folder(), day_of_this_run()
        results = f"{root}/results"
        earlier = sorted((name for name in names_in(results) if name < day), reverse=True)
        last = next((x for x in earlier if read_summary(f"{results}/{x}").get("converged")), None)
        arguments = ["fit", f"--edges={root}/edges", f"--vertices={root}/traffic/{day}"]
        arguments += [f"--output={root}/results/{day}", "--overwrite"]
        arguments += ["--count-interval=0.9", "--report"]
        arguments += [f"--by={by}"] if (by := context["params"]["by"]) else []
        arguments += [f"--warm-start={root}/results/{last}"] if last else []
        return {
            "arguments": arguments + context["params"]["flags"],
            "output": f"{root}/results/{day}",
        }

    @task
    def summarise(output: str) -> dict[str, Any]:
        """Hand the summary on, without the history of rounds: XCom is for small values."""
        summary = read_summary(output)
        if not summary:
            raise FileNotFoundError(f"Another run is replacing {output}. A retry will read it.")
        return {"output": output, **{key: summary[key] for key in summary if key != "history"}}

    @task(retries=0)  # which would find the same share
    def check_traffic(summary: dict[str, Any]) -> None:
        """Fail if the fit set aside too much traffic, as when the graph is out of date."""
        share = summary["traffic_changed"]["set_aside"]
        if share > (allowed := get_current_context()["params"]["max_set_aside"]):
            raise ValueError(
                f"The fit set aside {share:.1%} of the traffic, and max_set_aside allows "
                f"{allowed:.1%}. Check that the edges are current and write their ids as the "
                f"traffic does. {summary['output']}/summary.json names some of the nodes."
            )

    @task
    def announce(summary: dict[str, Any]) -> None:
        """Stand where your own consumers go."""
        print(f"{summary['output']} is ready after {summary['rounds']} rounds.")
        print(f"Send {summary['output']}/report.html to whoever asks where the traffic went.")
        if parts := summary.get("parts"):
            print(f"{summary['output']}/edges_by has the flows of {parts['count']} parts.")
        for warning in summary["warnings"]:
            print(f"Warning: {warning}")

    planned = plan()
    wait_for_traffic() >> planned
    fit = SparkSubmitOperator(
        task_id="fit",
        name="choicerank",
        application=LAUNCHER,
        application_args=planned["arguments"],
        packages="{{ var.value.get('choicerank_packages', '') }}",
        conf={"spark.pyspark.python": "{{ var.value.get('choicerank_python', 'python3') }}"},
        # On YARN `durable` needs more set-up. Without it a retry may start a second driver, which
        # stops at the first one's claim, or resumes from its saved state if that one has died.
        durable=False,
    )
    summary = summarise(planned["output"])
    fit >> summary
    check_traffic(summary) >> announce(summary)


choicerank()
