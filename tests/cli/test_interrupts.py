"""A signal ends a command with one line, wherever it lands."""

import logging
import signal
import threading
import time
import weakref

import pytest
from py4j import clientserver
from py4j.protocol import Py4JNetworkError

from choicerank_spark.cli import main
from choicerank_spark.spark.stages import cancelling, keeping_interrupts


def in_a_finaliser():
    weakref.finalize(set(), signal.raise_signal, signal.SIGTERM)
    time.sleep(30)


def before_a_failing_clean_up():
    try:
        signal.raise_signal(signal.SIGTERM)
    finally:
        raise OSError("the socket is closed")


def while_py4j_closes_a_broken_socket():
    # The method that logs this exists only in the py4j of Spark 4; its logger is in both.
    clientserver.logger.error("cannot shut the connection down", exc_info=BrokenPipeError())
    signal.raise_signal(signal.SIGTERM)


@pytest.mark.parametrize(
    "moment", [in_a_finaliser, before_a_failing_clean_up, while_py4j_closes_a_broken_socket]
)
def test_an_interrupt_is_neither_lost_nor_noisy(spark, moment, monkeypatch, capsys, caplog):
    monkeypatch.setattr("choicerank_spark.commands.check.job", lambda *_: moment())
    with pytest.raises(SystemExit) as caught:
        main(["check", "--edges=e", "--vertices=v"])
    assert caught.value.code == 130
    assert capsys.readouterr().err.startswith("Interrupted.")
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


@pytest.mark.parametrize("broken_socket", [False, True])
def test_an_interrupt_stops_the_running_job(spark, broken_socket, monkeypatch):
    tracker, main_thread = spark.sparkContext.statusTracker(), threading.get_ident()

    def refuse_once(_):
        monkeypatch.undo()
        raise Py4JNetworkError("Answer from Java side is empty")

    def endless_job():
        try:
            spark.range(10**13, numPartitions=1).selectExpr("max(sin(id))").collect()
        finally:
            if broken_socket:  # for the clean-up, and for the first try at cancelling
                monkeypatch.setattr(spark.sparkContext, "cancelJobsWithTag", refuse_once)
                raise Py4JNetworkError("Answer from Java side is empty")

    def interrupt():
        while not tracker.getActiveStageIds():
            time.sleep(0.01)
        time.sleep(0.5)
        signal.pthread_kill(main_thread, signal.SIGUSR1)

    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    threading.Thread(target=interrupt).start()
    try:
        with pytest.raises(KeyboardInterrupt), cancelling(spark):
            endless_job()
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert not tracker.getActiveJobsIds()
    assert not spark.sparkContext.getJobTags()


def test_an_error_while_handling_an_earlier_interrupt_stays_an_error():
    try:
        signal.default_int_handler(signal.SIGINT, None)
    except KeyboardInterrupt:
        with pytest.raises(ZeroDivisionError), keeping_interrupts():
            divmod(1, 0)
