"""Compare the engines with choix, SciPy and a plain GraphFrames loop, as ratios within one run.

make bench [ARGS="--scale 0.1"]. With ARGS="--engines local blocks", time those engines alone.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks import graphs
from choicerank_spark.cli.console import table

ENGINES = ["local", "blocks", "sql", "graphframes"]


def measure(name, graph, rounds):
    limit = [str(rounds)] if name in ("sql", "graphframes") else []
    said = subprocess.check_output(
        [sys.executable, "-m", "benchmarks.measure", name, graph, *limit]
    )
    print(name, said.decode().strip(), file=sys.stderr, flush=True)
    return json.loads(said)


def engine_rows(found):
    for name in (name for name in ENGINES if name in found):
        x = found[name]
        rounds = f"{x['rounds']}" + ("" if x["converged"] else " (cut short)")
        sizes = f"{x['python_bytes'] / 1e9:.2f}", f"{x['heap_bytes'] / 1e9:.1f}"
        yield name, rounds, f"{x['phases']:.3g}", f"{x['round']:.3g}", f"{x['whole']:.0f}", *sizes


def ratio_rows(found):
    choix, memory, sizes = found["choix"], found["in_memory"], found["local"]["sizes"]
    allowance = 16 * sizes["edges"] + 300 * sizes["nodes"]
    for what, top, bottom, target in (
        ("choix / whole command, s", choix["whole"], found["command"]["whole"], ">= 4"),
        (
            "with --structure / without, s",
            found["structure"]["whole"],
            found["command"]["whole"],
            "<= 2.5",
        ),
        ("from CSV / from Parquet, s", found["csv"]["whole"], found["command"]["whole"], "<= 1.3"),
        ("choix.choicerank / fit_in_memory, s", choix["solve"], memory["solve"], ">= 15"),
        ("local phases / two SciPy products, s", memory["phases"], memory["products"], "<= 0.6"),
        ("the same with the diagonal, s", memory["with_diagonal"], memory["products"], ""),
        (
            "blocks phases / two SciPy products, s",
            found["blocks"]["phases"],
            memory["products"],
            "<= 5",
        ),
        (
            "graphframes round / plain loop, s",
            found["graphframes"]["round"],
            found["plain"]["round"],
            "<= 0.6",
        ),
        (
            "local memory / allowance, GB",
            found["local"]["python_bytes"] / 1e9,
            allowance / 1e9,
            "<= 1",
        ),
    ):
        yield what, f"{top:.3g} / {bottom:.3g}", f"{top / bottom:.2f}", target


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--graph", type=Path, help="a folder with edges.parquet and vertices.parquet"
    )
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--ids", choices=["integer", "text"], default="integer")
    parser.add_argument("--hub", action="store_true")
    parser.add_argument("--engines", nargs="+", choices=ENGINES)
    parser.add_argument("--rounds", type=int, default=13, help="for the DataFrame engines")
    given = parser.parse_args()
    if given.ids == "text" and not given.engines:
        parser.error("choix takes integer ids only: add --engines")
    with tempfile.TemporaryDirectory() as folder:
        graph = given.graph or Path(folder)
        if not given.graph:
            graphs.write(graph, given.scale, given.ids, given.hub)
        others = ["choix", "command", "csv", "structure", "in_memory"]
        names = given.engines or [*others, *ENGINES, "plain"]
        found = {name: measure(name, graph, given.rounds) for name in names}
    print(
        "{nodes:,} nodes, {edges:,} edges\n".format(
            **found[names[-1] if given.engines else "local"]["sizes"]
        )
    )
    header = ["engine", "rounds", "phases, s", "round, s", "whole, s", "Python, GB", "JVM heap, GB"]
    print(table(header, engine_rows(found)))
    if not given.engines:
        print("\n" + table(["", "measured", "ratio", "target"], ratio_rows(found)))


if __name__ == "__main__":
    main()
