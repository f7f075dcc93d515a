"""Claims between real processes, with no Spark."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from choicerank_spark import SetupError
from choicerank_spark.storage import claim, claim_records
from choicerank_spark.storage.claim import Claim, ClaimError
from choicerank_spark.storage.claim_records import FileRecords
from choicerank_spark.storage.paths import locate
from tests.platforms import tools


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(claim, "POLL_SECONDS", 0.02)
    return locate(None, tmp_path / "out")


@pytest.mark.parametrize("machine", ["this", "another"])
def test_a_live_holder_is_named_and_a_dead_one_blocks_nobody(
    folder, tmp_path, monkeypatch, caplog, machine
):
    if machine == "another":
        monkeypatch.setattr("socket.gethostname", lambda: "elsewhere")
        monkeypatch.setattr(claim_records, "BOOT_ID", tmp_path / "absent")
    with tools.started(
        sys.executable, tools.program("hold_a_claim"), folder, log=tmp_path / "log"
    ) as holder:
        tools.wait_for_text("held", holder, tmp_path / "log")
        since = rf"in use by process {holder.pid} of .* on .*, since \d{{4}}-.* UTC"
        with pytest.raises(ClaimError, match=since), Claim(folder).held():
            pass
    monkeypatch.setattr(claim, "LAPSE_SECONDS", 0.3)
    with (successor := Claim(folder)).held():
        successor.require()
    assert caplog.text.count("Waiting up to") == (2 if machine == "another" else 0)
    assert folder.children() == []


def test_runs_that_start_together_never_overlap_and_one_goes_on(folder):
    inside, overlaps = [], []

    def run(_):
        try:
            with (own := Claim(folder)).held():
                inside.append(own)
                time.sleep(0.01)
                own.require()
                overlaps.append(len(inside) - 1)
                inside.remove(own)
        except ClaimError as error:
            assert "is in use" in str(error)
            return False
        return True

    with ThreadPoolExecutor(4) as pool:
        for _ in range(100):
            assert any(list(pool.map(run, range(4))))
    assert set(overlaps) == {0}
    assert folder.children() == []


def test_a_late_renewal_does_not_bring_a_claim_back(folder):
    records = FileRecords(folder)
    with (own := Claim(folder)).held():
        (claim_id,) = records.renewals()
        records.remove(claim_id)
        records.renew(claim_id, 1)
        assert own.is_lost()
        assert records.renewals() == {}
    assert not folder.exists()


def test_a_store_that_hides_new_files_gets_a_message(folder, monkeypatch):
    monkeypatch.setattr(FileRecords, "renewals", lambda _: {})
    with pytest.raises(SetupError, match="does not show in a listing"), Claim(folder).held():
        pass
