"""Really kill the command at several points, and run it again."""

import json
import signal

import pytest
from numpy.testing import assert_allclose

from tests import reference as ref
from tests.platforms import tools

pytestmark = pytest.mark.slow
CASE = ref.flights()
SHARES = ref.shares(CASE.weights, ref.newton(CASE))


def test_the_same_command_resumes_after_sigkill(tmp_path):
    flags = [*tools.fit_flags(CASE, tmp_path), "--checkpoint-seconds=0", "--overwrite"]
    log, out, work = tmp_path / "log", tmp_path / "out", tmp_path / "_out.work"
    tools.run(*tools.CHOICERANK, "fit", *flags, "--max-rounds=1", "--accept-unconverged")
    earlier = (out / "summary.json").read_text()
    command = [*tools.CHOICERANK, "fit", *flags, "--engine=graphframes"]

    def is_saving():
        return any(not (x / "state.json").exists() for x in work.glob("state/round-*"))

    moments = [
        lambda: "Engine:" in log.read_text(),  # while the edges are laid out
        lambda: "round   3" in log.read_text() and is_saving(),
        lambda: "round   8" in log.read_text(),
        lambda: any(work.glob("new-*/vertices")),  # while the output is written
    ]
    for moment in moments:
        with tools.started(*command, log=log) as process:
            tools.wait_for(moment, process, log)
        assert process.returncode == -9
        assert (out / "summary.json").read_text() == earlier
        assert ref.matrix(out / "edges", 305).sum() == pytest.approx(
            303
        )  # airports with flights out
    tools.run(*command)
    summary = json.loads((out / "summary.json").read_text())
    assert summary["converged"]
    assert summary["resumed_after"] > 8
    assert_allclose(ref.matrix(out / "edges", 305), SHARES, atol=1e-6)
    assert not work.exists()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_polite_kill_clears_the_scratch_space(tmp_path, number):
    flags, log = tools.fit_flags(CASE, tmp_path), tmp_path / "log"
    with tools.started(*tools.CHOICERANK, "fit", *flags, "--engine=sql", log=log) as process:
        tools.wait_for_text("round   1", process, log)
        process.send_signal(number)
        assert process.wait(60) == 130
    assert "Traceback" not in log.read_text()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", "log"]
