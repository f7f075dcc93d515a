"""Calls for mypy, which must refuse exactly those that are marked. This is never run."""

from pathlib import Path

from pyspark.sql import DataFrame

import choicerank_spark as cr


def use(frame: DataFrame) -> None:
    data = cr.prepare("clicks.tsv", format="clickstream", min_count=3)
    model = cr.fit(data, engine="sql", traffic_trust="auto", warm_start=Path("old"))
    cr.fit(vertices=frame, edges="links", alpha=3).edges.select("src")
    cr.evaluate(data, model=model).metrics["uniform"]
    cr.fit_in_memory([[0, 1], [1, 0]], {0: 2, 1: 3}, alpha=[2, 3]).strengths.sum()
    model.look_up("home", top=3).sources[0]["src"]
    len(cr.show("flows", csv=Path("edges.csv")).edges)
    cr.fit(data, alpah=3)  # wrong
    cr.fit(data, engine="graphframe")  # wrong
    cr.fit(data, max_rounds="many")  # wrong
    cr.check(data, report=True)  # wrong
    cr.prepare("clicks.tsv")  # wrong
    model.edges.select(1.5)  # wrong
    cr.fitt(data)  # wrong
