"""Run a command on one backend, and give its tables as the paths of their Parquet."""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

from choicerank_spark.commands import check, evaluate, fit, predict, prepare
from choicerank_spark.options import calls


@dataclass
class Commands:
    """With no session DuckDB computes the tables, and with one Spark does."""

    spark: object
    folder: Path

    def fit(self, *tables, **options):
        return self._written(fit.job, calls.FitCall, tables, options)

    def predict(self, model, **options):
        return self._written(predict.job, calls.PredictCall, [model], options)

    def prepare(self, *tables, **options):
        return self._written(prepare.job, calls.PrepareCall, tables, options)

    def check(self, *tables, **options):
        return self._run(check.job(calls.CheckCall(*tables, **options)))

    def evaluate(self, *tables, **options):
        return self._run(evaluate.job(calls.EvaluateCall(*tables, **options)))

    def _written(self, job, call, tables, options):
        output = Path(options.setdefault("output", tempfile.mkdtemp(dir=self.folder)))
        summary = self._run(job(call(*tables, **options))).summary
        tables = {name: output / name for name in ("vertices", "edges", "edges_by", "loads")}
        return SimpleNamespace(summary=summary, output=output, **tables)

    def _run(self, job):
        return job.run(self.spark)
