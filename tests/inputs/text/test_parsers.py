"""Both CSV parsers against Python's own, and the limits on lines and archives."""

import bz2
import csv
import gzip
import io
import json
import random

import pytest

from choicerank_spark import InputError, prepare
from choicerank_spark.inputs.files import archives, decoding
from choicerank_spark.inputs.text import arrow_parser, row_buffer
from tests import reference as ref
from tests.inputs.sample_files import EDGES, archive


def written(rows, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(rows)
    return text.getvalue()


def pairs(size, letters):
    rng = random.Random(size)
    word = lambda: "<" + "".join(rng.choices(letters, k=rng.randrange(9))) + ">"  # noqa: E731
    return [(word(), word()) for _ in range(size)]


@pytest.mark.parametrize("mark", ",;")
def test_what_pythons_writer_wrote_comes_back(read, spark_parser, mark, monkeypatch):
    monkeypatch.setattr(archives, "CHUNK_BYTES", 1 << 16)
    if spark_parser:
        monkeypatch.setattr(arrow_parser, "tables", None)  # it must not hand the file back
    rows = pairs(30_000, "ab é語\"',;\\#")
    assert read(written([("src", "dst"), *rows], delimiter=mark), EDGES) == sorted(rows)


def test_rows_that_wait_in_scratch_files(read, monkeypatch):
    monkeypatch.setattr(archives, "CHUNK_BYTES", 1 << 16)
    monkeypatch.setattr(row_buffer, "PART_BYTES", 1 << 16)
    rows = [(f"n{k:06}", k / 4) for k in range(50_000)]
    assert read(written([("id", "traffic"), *rows])) == rows


def test_line_breaks_in_values_across_blocks(read, spark_parser, monkeypatch):
    monkeypatch.setattr(archives, "CHUNK_BYTES", 1 << 12)
    rows = pairs(20_000, 'abcdef",\n')
    expected = sorted(tuple(x.replace("\n", " ") for x in row) for row in rows)
    assert read(written([("src", "dst"), *rows]), EDGES) == expected


def test_a_megabyte_of_quoted_json_in_an_unused_column(read, spark_parser):
    blob = json.dumps({f"k{k}": [k, "v"] for k in range(50_000)})
    rows = [("src", "meta", "dst"), ("a", blob, "b"), ("a", "", "c"), ("b", blob, "c")]
    assert read(written(rows), EDGES) == [("a", "b"), ("a", "c"), ("b", "c")]


def test_large_files_with_totals_notes_and_another_encoding(read, spark_parser, tmp_path, notes):
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "1 a%20.csv").write_text("\ufeffMay\nid,traffic\n a ,1.5\nb,2\nTotal,14.5\n")
    (tmp_path / "in" / "2.csv").write_text("id,traffic\nc,3\n\nSource: our own counts\n")
    (tmp_path / "in" / "3.csv.gz").write_bytes(gzip.compress(b"id,traffic\nd,4\n"))
    (tmp_path / "in" / "4.csv").write_text("id,traffic\nZürich,4\n", encoding="utf-16")
    assert read(tmp_path / "in") == [("Zürich", 4), ("a", 1.5), ("b", 2), ("c", 3), ("d", 4)]
    assert sorted(x["amount"] for x in notes.adjustments) == [1, 1, 14.5]


def test_sessions_from_either(spark, spark_parser, tmp_path):
    (tmp_path / "s.txt").write_text("\ufeffa b c\na b\n")
    edges = prepare(tmp_path / "s.txt", format="sessions").edges
    assert ref.by_edge(edges, "count") == {("a", "b"): 2, ("b", "c"): 1}


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_line_past_the_limit(read, pack, monkeypatch):
    monkeypatch.setattr(decoding, "MAX_LINE_BYTES", 3 << 20)
    with pytest.raises(InputError, match=r"table \[1\].csv has a line of more than 3 MiB"):
        read(pack(b"id,traffic\na,1\n" + b"x" * (7 << 20) + b",2\n"))


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        bz2.compress,
        lambda text: archive({"a.csv": text}),
        lambda text: archive({"a.zip": archive({"a.csv": text})}),
    ],
)
def test_an_archive_that_expands_past_the_limit(read, pack, monkeypatch):
    monkeypatch.setattr(archives, "ALWAYS_ALLOWED_BYTES", 1 << 20)
    with pytest.raises(InputError, match=r"table \[1\].csv expands to more than 1 MiB and 200"):
        read(pack(b"id,traffic\n" + b"a,1\n" * 1_500_000))


def test_a_file_that_is_one_long_line(read):
    with pytest.raises(
        InputError, match=r"table \[1\].csv: The first line has more than 4,000,000"
    ):
        read(json.dumps(list(range(700_000))))


def test_archives_nest_only_so_deep(read):
    packed = archive({"a.csv": "id,traffic\na,1\n"})
    for _ in range(3):
        packed = archive({"in.zip": packed})
    assert read(packed) == [("a", 1)]
    with pytest.raises(InputError, match="more than 4 archives"):
        read(archive({"in.zip": packed}))


def test_a_message_names_the_member(read):
    packed = archive({"ok.csv": "id,traffic\na,1\n", "y.zip": archive({"bad.csv": "id,n\nb,2\n"})})
    with pytest.raises(InputError, match=r"\(y.zip/bad.csv\).* no column 'traffic'"):
        read(packed)
