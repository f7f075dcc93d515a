"""Print the day that each run of the DAG's timetable would fit."""

import json

import pendulum
import time_machine
from airflow.dag_processing.dagbag import DagBag
from airflow.models.backfill import _get_info_list
from airflow.serialization.serialized_objects import DagSerialization

dag = DagBag().get_dag("choicerank")
day_to_fit = dag.get_task("plan").python_callable.__globals__["day_to_fit"]
dag = DagSerialization.from_dict(DagSerialization.to_dict(dag))  # as the scheduler has it
with time_machine.travel(pendulum.parse("2026-03-05T00:00:01Z"), tick=False):
    runs = [dag.next_dagrun_info(last_automated_run_info=None)]
    runs.append(dag.next_dagrun_info(last_automated_run_info=runs[0]))
    first, last = pendulum.parse("2026-03-03"), pendulum.parse("2026-03-05")
    runs += _get_info_list(from_date=first, to_date=last, reverse=False, dag=dag)
days = [(x.run_after.date(), day_to_fit(None, x.logical_date, x.run_after)) for x in runs]
print(json.dumps(days, default=str))
