"""Run the DAG with no logical date, as a manual run has none."""

from airflow.dag_processing.dagbag import DagBag

run = DagBag().get_dag("choicerank").test(logical_date=None)
print("ended:", run.logical_date, run.state)
