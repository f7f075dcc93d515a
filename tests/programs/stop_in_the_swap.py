"""Run the command, and stop this process just before the edges take their place."""

import os
import shutil
import signal

from choicerank_spark.cli import main


def move(source, target, real=shutil.move):
    if target.endswith("out/edges"):
        os.kill(os.getpid(), signal.SIGSTOP)
    real(source, target)


shutil.move = move
main()
