"""Compare the engines with choix, SciPy and plain scripts, within one run.

make bench gives the figures of docs/performance.md.
ARGS="--only choix sql" runs some parts, and
ARGS="--engines local blocks" times the rounds of those engines alone.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from statistics import median

from benchmarks import graphs
from choicerank_spark.display.formatting import table

ENGINES = ["local", "blocks", "sql", "graphframes"]
# Measurements on graphs of two sizes, one ten times the other.
SCALED = {
    "onefold": ("blocks_rounds", 0.5),
    "tenfold": ("blocks_rounds", 5),
    **{f"small_{x}": (f"{x}_rounds", 0.2) for x in ("sql", "graphframes")},
    **{f"large_{x}": (f"{x}_rounds", 2) for x in ("sql", "graphframes")},
}
# By part: what is compared, its two figures as `measurement.key`, and the goal for their ratio.
RATIOS = {
    "choix": [("choix / whole command, s", "choix.whole", "command.whole", ">= 27")],
    "memory": [
        ("choix.choicerank / fit_in_memory, s", "choix.solve", "in_memory.solve", ">= 15"),
        ("local memory / allowance, GB", "local.python_gb", "local.allowance_gb", "<= 1"),
    ],
    "phases": [
        ("local phases / SciPy products, s", "in_memory.phases", "in_memory.products", "<= 0.6"),
        ("the same with the owners, s", "in_memory.with_hessian", "in_memory.products", ""),
        ("blocks phases / SciPy products, s", "blocks.phases", "in_memory.products", "<= 5"),
    ],
    "csv": [
        ("from CSV / from Parquet, s", "in_turns.csv", "in_turns.parquet", "<= 1.25"),
        ("three rows / importing the libraries, s", "three_rows.fit", "three_rows.imports", "<= 3"),
        ("peak memory from CSV / from Parquet, GB", "csv.gb", "command.gb", ""),
    ],
    "structure": [("with --structure / without, s", "structure.whole", "command.whole", "<= 2.5")],
    "show": [
        (f"{name} / the fit, s", f"command.{name}", "command.whole", "")
        for name in ("show", "show_node", "show_report")
    ],
    "graphframes": [("graphframes / choix, s", "on_graphframes.whole", "choix.whole", "<= 1.25")],
    "plain": [("graphframes round / plain loop, s", "graphframes.round", "plain.round", "<= 0.6")],
    "sql": [("sql / choix, s", "on_sql.whole", "choix.whole", "< 1")],
    "scaling": [("blocks round, 10 times the size, s", "tenfold.round", "onefold.round", "<= 12")],
    "frame_scaling": [
        (f"{x} round, 10 times the size, s", f"large_{x}.round", f"small_{x}.round", "<= 11")
        for x in ("sql", "graphframes")
    ],
    "connect": [("sql over Connect / sql, s", "over_connect.whole", "on_sql.whole", "")],
    "tol": [],
    "shapes": [],
    "stages": [],
}
USUAL = ["choix", "memory", "phases", "csv", "structure", "show", "scaling", "shapes", "stages"]
USUAL += ["graphframes", "sql", "frame_scaling", "connect", "tol"]
STAGES = ["reading", "checking", "laying_out", "solving", "writing"]
WHOLE_RUNS = [
    "command",
    "csv",
    "structure",
    "on_blocks",
    "over_connect",
    "on_sql",
    "on_graphframes",
]


def measure(name, graph, rounds):
    limit = [str(rounds)] if name in ("sql", "graphframes") or name.endswith("_rounds") else []
    said = subprocess.check_output(
        [sys.executable, "-m", "benchmarks.measure", name, graph, *limit]
    )
    print(name, said.decode().strip(), file=sys.stderr, flush=True)
    return json.loads(said)


def engine_rows(names, found):
    for name in names:
        x = found(name)
        rounds = f"{x['rounds']}" + ("" if x["converged"] else " (cut short)")
        seconds = (
            f"{x['phases']:.3g}" if x["phases"] else "",
            f"{x['round']:.3g}",
            f"{x['whole']:.0f}",
        )
        yield name, rounds, *seconds, f"{x['python_gb']:.2f}", f"{x['heap_gb']:.1f}"


def stage_rows(found):
    for name in (*WHOLE_RUNS, "prepare", "evaluate"):
        x = found(name)
        stages = [x["stage_seconds"].get(stage, 0) for stage in STAGES]
        each = f"{median(x['round_seconds']):.2f}" if x["round_seconds"] else ""
        yield name, x["rounds"] or "", each, *(f"{s:.1f}" for s in (*stages, x["whole"]))


def ratio_rows(parts, found):
    for part in parts:
        for what, *figures, goal in RATIOS[part]:
            top, bottom = (found(name)[key] for name, key in (x.split(".") for x in figures))
            yield what, f"{top:.4g} / {bottom:.4g}", f"{top / bottom:.2f}", goal
        for name, rounds in found("shapes").items() if part == "shapes" else ():
            yield f"rounds on {name}", rounds, "", "<= 40" if name in ("a line", "a grid") else ""
        for tol, (rounds, error, relative) in found("tol").items() if part == "tol" else ():
            yield (
                f"--tol {tol}",
                f"{rounds} rounds, off by {error:.1g} ({relative:.1g} of itself)",
                "",
                "",
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--graph", type=Path, help="a folder with edges.parquet and vertices.parquet"
    )
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--ids", choices=["integer", "text"], default="integer")
    parser.add_argument("--hub", action="store_true")
    parser.add_argument("--engines", nargs="+", choices=ENGINES)
    parser.add_argument("--only", nargs="+", choices=list(RATIOS), default=USUAL)
    parser.add_argument("--rounds", type=int, default=13, help="where only a round is timed")
    given = parser.parse_args()
    if given.ids == "text" and not given.engines:
        parser.error("choix takes integer ids only: add --engines")
    with tempfile.TemporaryDirectory() as folder:

        @cache
        def made(factor):
            graphs.write(Path(folder, str(factor)), factor * given.scale, given.ids, given.hub)
            return Path(folder, str(factor))

        @cache
        def found(name):
            if name in SCALED:
                return measure(SCALED[name][0], made(SCALED[name][1]), given.rounds)
            return measure(name, given.graph or made(1), given.rounds)

        if given.engines:
            header = [
                "engine",
                "rounds",
                "phases, s",
                "round, s",
                "whole, s",
                "Python, GB",
                "heap, GB",
            ]
            print(table(header, engine_rows(given.engines, found)))
        else:
            print(table(["", "measured", "ratio", "goal"], ratio_rows(given.only, found)))
            if "stages" in given.only:
                print(table(["s", "rounds", "median round", *STAGES, "all"], stage_rows(found)))


if __name__ == "__main__":
    main()
