"""One measurement a process, printed as JSON: python -m benchmarks.measure NAME GRAPH [ROUNDS]."""

import contextlib
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from statistics import mean, median

import numpy as np
import psutil
import pyarrow.parquet as pq
from pyarrow import csv
from scipy import sparse

from benchmarks import graphs

IMPORTS = "import scipy.sparse.linalg, pyarrow.parquet"
COMMANDS = {
    "command": [],
    "structure": ["--structure"],
    "on_blocks": ["--engine=blocks"],
    "on_graphframes": ["--engine=graphframes"],
    "on_sql": ["--engine=sql"],
    "prepare": ["prepare", "--format=counts", "--input"],
    "evaluate": ["evaluate", "--transitions"],
}


def timed(work):
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def peak_memory():
    status = Path("/proc/self/status")
    if not status.exists():  # macOS, which counts bytes
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # Linux's getrusage would include the peak of the process that started this one.
    return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024


def steady(seconds):
    """Return the mean of rounds 10 to 13, when the solver's memory of past steps is full.

    Not the median, since some rounds also renew the preconditioner.
    """
    return mean(seconds[9:13] or seconds[-1:])


def with_peak_memory(words, folder):
    """Run a program. Return what it printed, and the most that it and its JVM held together."""
    peak = 0
    with tempfile.TemporaryFile() as said, psutil.Popen(words, cwd=folder, stdout=said) as process:
        while process.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.05)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, words)
        said.seek(0)
        return said.read(), peak


def arrays(graph):
    """Read a graph whose ids are 0 to n − 1."""
    edges = pq.read_table(graph / "edges.parquet", columns=["src", "dst"])
    vertices = pq.read_table(graph / "vertices.parquet").sort_by("id")
    columns = edges["src"], edges["dst"], vertices["traffic_in"], vertices["traffic_out"]
    return [column.to_numpy() for column in columns]


def with_choix(graph, _):
    import choix
    import networkx as nx

    def build():
        src, dst, arrivals, departures = arrays(graph)
        digraph = nx.DiGraph()
        digraph.add_nodes_from(range(len(arrivals)))
        digraph.add_edges_from(zip(src.tolist(), dst.tolist(), strict=True))
        return digraph, arrivals, departures

    nx.to_scipy_sparse_matrix = nx.to_scipy_sparse_array  # NetworkX 3 renamed it
    building, arguments = timed(build)
    solving, _ = timed(lambda: choix.choicerank(*arguments))
    return {"whole": building + solving, "solve": solving}


def command(graph, _, flags=(), as_csv=False):
    """Time a whole `fit`, or the command that `flags` begins with on the graph's counts."""
    with tempfile.TemporaryDirectory() as folder:
        paths = {name: f"{graph / name}.parquet" for name in ("edges", "vertices")}
        for name in paths if as_csv else ():
            csv.write_csv(pq.read_table(paths[name]), f"{folder}/{name}.csv")
            paths[name] = f"{folder}/{name}.csv"
        words = ["fit", *(f"--{name}={path}" for name, path in paths.items()), *flags]
        if flags and not flags[0].startswith("--"):
            words = [*flags, paths["edges"]]
        program = sys.executable, "-m", "choicerank_spark"
        words += [f"--output={folder}/out", "--json", "--quiet"]
        seconds, (said, peak) = timed(lambda: with_peak_memory([*program, *words], folder))
        summary = json.loads(said)
        shown = {} if flags or as_csv else showing(program, folder, summary)
    rounds = [round(entry["seconds"], 2) for entry in summary.get("history", [])]
    kept = {key: summary.get(key) for key in ("version", "engine", "rounds", "stage_seconds")}
    kept |= {"round_seconds": rounds, "round": steady(rounds or [0])}
    return {"whole": seconds, "gb": peak / 1e9, **kept, **shown}


def over_connect(graph, _):
    """Time a `fit` on `sql` and the start of its Spark Connect server. `gb` is the client's."""
    from choicerank_spark.spark.session import embedded_properties
    from tests.platforms.tools import connect_server

    began = time.perf_counter()
    with (
        tempfile.TemporaryDirectory() as folder,
        connect_server(Path(folder), embedded_properties(), JAVA_TOOL_OPTIONS=None) as url,
    ):
        os.environ["SPARK_REMOTE"], starting = url, time.perf_counter() - began
        found = command(graph, _, COMMANDS["on_sql"])
    return found | {"whole": starting + found["whole"]}


def error_by_tol(graph, _):
    """Fit to looser tolerances, and compare each probability with that of a far tighter fit."""
    from choicerank_spark import fit_in_memory

    src, dst, *traffic = arrays(graph)
    matrix = sparse.csr_matrix((np.ones(len(src)), (src, dst)), shape=(len(traffic[0]),) * 2)
    exact, found = fit_in_memory(matrix, *traffic, tol=1e-12).probabilities.data, {}
    for tol in (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9):
        model = fit_in_memory(matrix, *traffic, tol=tol)
        errors = np.abs(model.probabilities.data - exact)
        found[tol] = model.summary["rounds"], errors.max(), (errors / exact).max()
    return found


def csv_in_turns(graph, _):
    """Fit from Parquet and from CSV in turns, so that both meet the same noise."""
    turns = [[command(graph, _, as_csv=x)["whole"] for x in (False, True)] for _ in range(3)]
    return dict(zip(("parquet", "csv"), np.median(turns, axis=0), strict=True))


def showing(program, folder, summary):
    """Time `show` on a fit's output."""
    node = str(summary["strongest"][0]["id"])
    run = partial(subprocess.run, cwd=folder, check=True, capture_output=True)
    asked = {"show": [], "show_node": [node], "show_report": ["--report=report.html"]}
    return {k: timed(partial(run, [*program, "show", "out", *x]))[0] for k, x in asked.items()}


def three_rows(_, __):
    """Fit two tiny CSV files, in turns with a program that only imports the libraries."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "edges.csv").write_text("src,dst\na,b\na,c\nb,c\n")
        Path(folder, "vertices.csv").write_text("id,traffic_in,traffic_out\na,0,8\nb,2,2\nc,8,0\n")
        flags = "--edges=edges.csv", "--vertices=vertices.csv", "--output=out", "--overwrite"
        programs = {"fit": ["-m", "choicerank_spark", "fit", *flags], "imports": ["-c", IMPORTS]}
        # With bytecode, as an installed package has. The first turn writes it.
        cached = {**os.environ, "PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": folder}
        run = partial(subprocess.run, cwd=folder, env=cached, check=True, capture_output=True)
        turns = [
            [timed(partial(run, [sys.executable, *words]))[0] for words in programs.values()]
            for _ in range(7)
        ]
    return dict(zip(programs, np.median(turns, axis=0), strict=True))


def other_shapes(_, __):
    """Count the rounds on graphs unlike the click graph, with counts drawn from the model."""
    from choicerank_spark import fit_in_memory

    rng, rounds = np.random.default_rng(0), {}
    for name, graph in graphs.other_shapes(rng).items():
        strengths, counts = rng.gamma(2, 1, graph.shape[0]), graph.tocoo()
        shares = counts.data * strengths[counts.col] / (graph @ strengths)[counts.row]
        counts.data = rng.poisson(1e4 * shares)
        traffic = (np.ravel(counts.sum(axis=axis)) for axis in (0, 1))
        rounds[name] = fit_in_memory(graph, *traffic).summary["rounds"]
    return rounds


def in_memory(graph, _):
    from choicerank_spark import fit_in_memory
    from choicerank_spark.engines.arrays.local import LocalEngine

    src, dst, arrivals, departures = arrays(graph)
    matrix = sparse.csr_matrix((np.ones(len(src)), (src, dst)), shape=(len(arrivals),) * 2)
    seconds, _ = timed(lambda: fit_in_memory(matrix, arrivals, departures))
    columns = {"strength": arrivals + 1, "departures": departures}
    engine = LocalEngine(range(len(arrivals)), columns, [{"src": src, "dst": dst}], threads=2)
    # In turns, so that both meet the same noise.
    works = {
        "products": lambda: matrix.T @ (matrix @ arrivals),
        "phases": engine.run_phases,
        "with_hessian": lambda: engine.run_phases(with_hessian=True),
    }
    turns = [[timed(work)[0] for work in works.values()] for _ in range(21)]
    return {"solve": seconds, **dict(zip(works, np.median(turns, axis=0), strict=True))}


def on_engine(name, graph, rounds, writes=True):
    from choicerank_spark import NotConvergedError, fit
    from choicerank_spark.engines.arrays.blocks import BlocksEngine
    from choicerank_spark.engines.arrays.local import LocalEngine
    from choicerank_spark.engines.frames.node_table import FrameEngine
    from choicerank_spark.spark import session

    spark, phases = session.get_session(name), []
    kind = {"local": LocalEngine, "blocks": BlocksEngine}.get(name, FrameEngine)
    real = kind.run_phases
    kind.run_phases = lambda *given, **named: phases.append(timed(lambda: real(*given, **named))[0])
    idle = psutil.Process().memory_info().rss
    with tempfile.TemporaryDirectory() as folder:
        tables = graph / "vertices.parquet", graph / "edges.parquet"
        limit = {"max_rounds": rounds, "accept_unconverged": writes}
        try:
            summary = fit(*tables, engine=name, output=f"{folder}/out", **limit).summary
        except NotConvergedError as error:
            summary = error.summary
        whole = time.perf_counter() - BEGAN
    jvm = spark._jvm.java.lang.management.ManagementFactory
    spark._jvm.System.gc()
    heap = max(pool.getPeakUsage().getUsed() for pool in jvm.getMemoryPoolMXBeans())
    seconds = [entry["seconds"] for entry in summary["history"]]
    return {
        **{key: summary[key] for key in ("rounds", "converged", "sizes")},
        "whole": whole,
        "round": steady(seconds),
        # On DataFrames the phases are computed only when the step asks for them.
        "phases": None if kind is FrameEngine else steady(phases),
        "python_gb": (peak_memory() - idle) / 1e9,
        "allowance_gb": (16 * summary["sizes"]["edges"] + 300 * summary["sizes"]["nodes"]) / 1e9,
        "heap_gb": heap / 1e9,
    }


def plain_loop(graph, _):
    """The paper's iteration as one would first write it on GraphFrames, in the same session."""
    from graphframes import GraphFrame
    from pyspark.sql import functions as F

    from choicerank_spark.spark import session

    spark = session.get_session("graphframes")
    edges = spark.read.parquet(str(graph / "edges.parquet")).select("src", "dst").cache()
    state = spark.read.parquet(str(graph / "vertices.parquet")).withColumn("strength", F.lit(1.0))

    def one_round(state, path):
        total = [F.expr("sum(MSG)").alias("total")]
        offers = GraphFrame(state, edges).aggregateMessages(
            total, sendToSrc=[F.expr("dst.strength")]
        )
        gammas = state.join(offers, "id", "left").selectExpr(
            "id", "try_divide(traffic_out, total) AS gamma"
        )
        pulls = GraphFrame(gammas, edges).aggregateMessages(total, sendToDst=[F.expr("src.gamma")])
        stepped = "(traffic_in + 1) / (coalesce(total, 0) + 1) AS strength"
        kept = ("id", "traffic_in", "traffic_out", "strength AS before")
        state.join(pulls, "id", "left").selectExpr(*kept, stepped).write.parquet(path)
        state = spark.read.parquet(path)
        state.selectExpr("avg(abs(strength - before))").collect()
        offers.unpersist()
        pulls.unpersist()
        return state

    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        for number in range(4):
            spent, state = timed(lambda s=state, k=number: one_round(s, f"{folder}/{k}"))
            seconds.append(spent)
    return {"round": median(seconds[1:])}


BEGAN = time.perf_counter()
OTHERS = {
    "choix": with_choix,
    **{name: partial(command, flags=flags) for name, flags in COMMANDS.items()},
    "three_rows": three_rows,
    "shapes": other_shapes,
    **{
        f"{x}_rounds": partial(on_engine, x, writes=False) for x in ("blocks", "sql", "graphframes")
    },
    "over_connect": over_connect,
    "tol": error_by_tol,
    "csv": partial(command, as_csv=True),
    "in_turns": csv_in_turns,
    "in_memory": in_memory,
    "plain": plain_loop,
}

if __name__ == "__main__":
    name, graph, rounds = sys.argv[1], Path(sys.argv[2]).resolve(), int((*sys.argv, 2000)[3])
    print(
        json.dumps(
            OTHERS[name](graph, rounds) if name in OTHERS else on_engine(name, graph, rounds)
        )
    )
