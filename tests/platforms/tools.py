"""Start real programs for the tests, on loopback, and end only what was started here."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import sysconfig
import time
import zipfile
from pathlib import Path

import psutil
import pyspark

ROOT = Path(__file__).parents[2]
LAUNCHER = ROOT / "jobs" / "choicerank_job.py"
SPARK_HOME = Path(pyspark.__file__).parent
SPARK_SUBMIT = SPARK_HOME / "bin" / "spark-submit"
CHOICERANK = (sys.executable, "-m", "choicerank_spark")


def environment(**changes):
    """Return this environment as a fresh shell would have it, with Spark on this Python."""
    kept = {k: x for k, x in os.environ.items() if not k.startswith(("PYSPARK_", "SPARK_CONNECT"))}
    ours = {
        "SPARK_HOME": SPARK_HOME,
        "PYSPARK_PYTHON": sys.executable,
        "SPARK_LOCAL_IP": "127.0.0.1",
    }
    # Short jobs.
    ours["JAVA_TOOL_OPTIONS"] = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=512m"
    return {k: str(x) for k, x in {**kept, **ours, **changes}.items() if x is not None}


def program(name):
    """Return a file of tests/programs. In a string, the linter and CI would not see its imports."""
    return ROOT / "tests" / "programs" / f"{name}.py"


def run(*command, code=0, cwd=None, timeout=900, **changes):
    done = subprocess.run(
        list(map(str, command)),
        env=environment(**changes),
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == code, done.stdout[-6000:] + done.stderr[-6000:]
    return done


@contextlib.contextmanager
def started(*command, log, cwd=None, **changes):
    with open(log, "w") as stream:
        process = subprocess.Popen(
            list(map(str, command)),
            env=environment(**changes),
            cwd=cwd,
            stdout=stream,
            stderr=stream,
            # A shell's background job ignores Ctrl-C, and so would the programs that it starts.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
    try:
        yield process
    finally:
        kill_tree(process)


def kill_tree(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        if process.poll() is None:
            family = psutil.Process(process.pid)
            for member in [family, *family.children(recursive=True)]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    member.kill()
    process.wait()


def kill_descendants(process, argument):
    """Kill those with this word on their command line, and count them."""
    killed = 0
    for child in psutil.Process(process.pid).children(recursive=True):
        # Spark's scripts may leave a zombie shell, and its Python workers end with their JVM.
        with contextlib.suppress(psutil.NoSuchProcess):
            if str(argument) in child.cmdline():
                child.kill()
                killed += 1
    return killed


def wait_for(condition, process, log, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert process.poll() is None, Path(log).read_text()[-6000:]
        assert time.monotonic() < deadline, Path(log).read_text()[-6000:]
        time.sleep(0.01)


def wait_for_text(text, process, log):
    wait_for(lambda: text in Path(log).read_text(), process, log)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def conf(settings):
    return [word for key, value in settings.items() for word in ("--conf", f"{key}={value}")]


@contextlib.contextmanager
def connect_server(folder, settings=(), **changes):
    """Run a real Spark Connect server, and give its address. `changes` are to its environment."""
    port = free_port()
    ours = {
        "spark.connect.grpc.binding.address": "127.0.0.1",
        "spark.connect.grpc.binding.port": port,
        "spark.sql.shuffle.partitions": 2,
        "spark.ui.enabled": "false",
        "spark.master": "local[2]",
        "spark.driver.memory": "2g",
    }
    command = [SPARK_SUBMIT, *conf({**ours, **dict(settings)})]
    command += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer"]
    with started(*command, "spark-internal", log=folder / "log", cwd=folder, **changes) as server:
        wait_for_text("Spark Connect server started", server, folder / "log")
        yield f"sc://127.0.0.1:{port}"


def zip_package(folder):
    """Zip the package for --py-files, as docs/cluster.md says."""
    with zipfile.ZipFile(folder / "choicerank.zip", "w") as archive:
        for path in (ROOT / "choicerank_spark").rglob("*"):
            if "__pycache__" not in path.parts:
                archive.write(path, path.relative_to(ROOT))
    return folder / "choicerank.zip"


def bare_python(folder):
    """Make a Python that has the package's dependencies but not the package."""
    run(sys.executable, "-m", "venv", "--without-pip", folder / "bare")
    # A folder on the path brings its packages, but not the editable install that a .pth adds.
    (next(folder.glob("bare/lib/*/site-packages")) / "shared.pth").write_text(
        sysconfig.get_path("purelib")
    )
    python = folder / "bare" / "bin" / "python"
    run(python, "-c", "import choicerank_spark", code=1, cwd=folder)
    return python


def fit_flags(case, folder):
    vertices, edges = case.write(folder / "in")
    return [f"--vertices={vertices}", f"--edges={edges}", f"--output={folder / 'out'}"]
