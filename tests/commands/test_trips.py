"""Trips from several files, with their copies, units and names."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from choicerank_spark import InputError
from tests.commands.test_prepare import counts, dropped
from tests.inputs.sample_files import archive, saved

ENDS = "start_station_id,end_station_id"


def test_a_yearly_archive_with_copies_and_other_members(on_either, tmp_path):
    together = "1,2,2031-03-01 08:00:00,2031-03-01 08:10:00\n" * 2
    march = f"{ENDS},starttime,stoptime\n{together}1,3,2031-03-31 23:55:00,2031-04-01 00:05:00\n"
    resaved = f"{ENDS},starttime,stoptime\n1,3,3/31/2031 23:55:00,4/1/2031 00:05:00\n"
    members = {
        "2031/03.csv": march,
        "2031/3_March/03_1.csv": march,
        "2031/04.csv": resaved + "1,2,4/2/2031 08:00:00,4/2/2031 08:10:00\n",
        "stations.csv": "id,name,latitude\n1,Pier,40.1\n",
        "README.txt": "Each row is a trip, with its duration.\n",
        "licence.pdf": b"%PDF\0\0\1",
    }
    (tmp_path / "2031.zip").write_bytes(archive(members))
    result = on_either.prepare(tmp_path / "2031.zip", format="trips")
    assert (counts(result), dropped(result)) == ({("1", "2"): 3, ("1", "3"): 1}, {"copy": 4})
    (warning,) = result.summary["warnings"]
    assert all(name in warning for name in ("stations.csv", "README.txt", "licence.pdf"))


@pytest.mark.parametrize(
    ("header", "first", "second", "expected"),
    [
        (f"ride_id,{ENDS}", "A,1,2\nB,1,2\nB,1,2", "A,1,2\nC,1,2", 4),  # only A is in both
        (ENDS, "1,2\n1,2", "1,2", 3),  # nothing tells a copy
        (f"{ENDS},starttime", "1,2,2031-03-01", "1,2,2031-03-01", 2),  # nor does a date
        (f"trip_id,{ENDS}", "1,1,2\n2,3,2", "1,3,2\n2,1,2", 2),  # each file counts from 1
    ],
)
def test_what_is_a_copy(on_either, tmp_path, header, first, second, expected):
    saved(tmp_path, a=f"{header}\n{first}\n", b=f"{header}\n{second}\n")
    assert counts(on_either.prepare(tmp_path, format="trips"))["1", "2"] == expected


def test_each_file_has_its_own_names_and_unit(on_either, tmp_path):
    saved(
        tmp_path,
        a=f"tripduration,{ENDS}\n600,1,2\n7200,1,3\n",
        b="Mins,From,To,Out,In\n10,1,2,2031-05-01 08:00,2031-05-01 08:10\n"
        "120,1,3,2031-05-01 09:00,2031-05-01 11:00\n",
        c="From,To,Out,In\n1,2,1950000000000,1950000600000\n1,3,1950000000000,1950007200000\n",
    )
    names = {"src": "From", "dst": "To", "duration": "Mins", "start_time": "Out", "end_time": "In"}
    flags = {f"{role}_column": name for role, name in names.items()}
    result = on_either.prepare(tmp_path, format="trips", max_duration=3600, **flags)
    assert (counts(result), dropped(result)) == ({("1", "2"): 3}, {"too_long": 3})
    assert sorted(x["unit"] for x in result.summary["adjustments"]) == ["minutes", "seconds"]
    with pytest.raises(InputError, match=r"b.csv.*no column 'src'.*--src-column"):
        on_either.prepare(tmp_path, format="trips")
    with pytest.raises(InputError, match=r"no column 'Minutes'.*--duration-column"):
        on_either.prepare(
            tmp_path, format="trips", max_duration=9, **flags | {"duration_column": "Minutes"}
        )


def test_times_in_parquet_as_spark_writes_them(on_either, tmp_path):
    starts = pd.to_datetime(["2031-03-01 08:00"] * 2, utc=True)
    trips = {"start_station_id": [1, 1], "end_station_id": [2, 3], "started_at": starts}
    ends = starts + pd.to_timedelta([10, 90], "min")
    pq.write_table(
        pa.table(trips | {"ended_at": ends}), tmp_path / "t", use_deprecated_int96_timestamps=True
    )
    result = on_either.prepare(tmp_path / "t", format="trips", max_duration=3600)
    assert (counts(result), dropped(result)) == ({("1", "2"): 1}, {"too_long": 1})


def test_no_station_in_text_and_in_pandas(on_either, tmp_path):
    path = saved(tmp_path, t=f"{ENDS}\n11,12\nNA,12\n11,NA\n12,11\n")["t"]
    floats = pd.DataFrame({"start_station_id": [11, 11, 12], "end_station_id": [12, np.nan, 11]})
    floats.to_csv(tmp_path / "floats.csv", index=False)
    for trips in (path, floats, tmp_path / "floats.csv"):
        assert counts(on_either.prepare(trips, format="trips")) == {
            ("11", "12"): 1,
            ("12", "11"): 1,
        }
