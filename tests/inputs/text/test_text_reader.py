"""Text files as people save them."""

import gzip

import pytest

from choicerank_spark import InputError
from choicerank_spark.inputs.files import archives
from tests import reference as ref
from tests.inputs.sample_files import EDGES, VERTICES, zipped

CLEAN = "id,traffic\nZürich,1234.5\n01001,7\nNA,0\n"
ROWS = [("01001", 7), ("NA", 0), ("Zürich", 1234.5)]


SAME = {
    "bom and crlf": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "cp1252": CLEAN.encode("cp1252"),
    "zip": zipped(CLEAN),
    "gzip under another name": gzip.compress(CLEAN.encode()),
    "german excel": "sep=;\nBesuche, 2024;\n;\n ID ;Traffic\nZürich;1.234,5\n;\n01001;7\nNA;0\n\n",
    "spaces": "# made by hand\nid   traffic\n  Zürich  1234.5\n01001 7\nNA 0",
    "quoted": '"traffic","note","Id"\n"1,234.5","a, ""b""\nc", "Zürich"\n7,,="01001"\n0,,NA\n',
    "no header": "Visits by city\nZürich\t1\u00a0234,5\n01001\t7\nNA\t0\n",
    "quoted tabs": '"id"\t"traffic"\t"n"\n"Zürich"\t1234.5\t"a\nb"\n"01001"\t7\n"NA"\t0\n',
    "pasted": "```csv\n" + CLEAN.replace(",7", ",７") + "```\n",
    "commented header": "# id,traffic\nZürich,1234.5\n01001,7\nNA,0\n",
}


@pytest.mark.parametrize("name", SAME)
def test_variants_read_as_the_clean_file(read, name):
    assert read(SAME[name]) == ROWS


def test_gzip(read):
    assert read(gzip.compress(CLEAN.encode()), name="table.csv.gz") == ROWS


def test_ids_are_text(read):
    ids = [
        "NaN",
        "null",
        "NA",
        "1984",
        "01001",
        "5379.10",
        "5379.1",
        '"Heroes"',
        '"Wild_Bill"_Hickok',
        '12"',
        "#tag",
    ]
    assert read("src\tdst\n" + "".join(f"{x}\t{x}\n" for x in ids), EDGES) == sorted(
        (x, x) for x in ids
    )


def test_surprises_past_the_sample(read, monkeypatch):
    monkeypatch.setattr(archives, "HEAD_BYTES", 64)
    filler = "".join(f"n{k},1,\n" for k in range(20))
    rows = read(f'id,traffic,note\n{filler}Zürich,2,"two\nlines"\n'.encode("cp1252"))
    assert (len(rows), rows[0]) == (21, ("Zürich", 2))


def test_thousands_are_told_from_decimals_where_the_file_shows_it(read):
    assert read("id;traffic\na;1.230\nb;12\n") == [("a", 1230), ("b", 12)]
    assert read("id;traffic\na;1,234\nb;12\n", decimal="comma") == [("a", 1.234), ("b", 12)]


@pytest.mark.parametrize(
    ("text", "number", "is_warned"),
    [
        ("id,traffic\na,1.250\nb,2\n", 1.25, False),
        ('id,traffic\na,"1.250"\nb,2\n', 1250, True),
        ('id,traffic\na,"1,250"\nb,2\n', 1250, True),
        ('id,traffic\na,"1,250"\nb,2.5\n', 1250, False),
        ('id,traffic,note\na,1.250,"3.500"\nb,2,\n', 1.25, False),
        ("id;traffic\na;1.250\nb;2\n", 1250, True),
        ("id\ttraffic\na\t1.250\nb\t2000\n", 1.25, True),
    ],
)
def test_a_number_that_could_be_either_is_warned_of(read, notes, text, number, is_warned):
    assert read(text)[0] == ("a", number)
    assert [f"read as {number}. If that is wrong, pass --decimal" in x for x in notes.warnings] == [
        True
    ] * is_warned


@pytest.mark.parametrize(
    ("content", "schema", "message"),
    [
        ("id;traffic\na;1,234\nb;12\n", VERTICES, "'1,234' may have .* --decimal"),
        ("id;traffic\na;1,5\nb;2.5\n", VERTICES, "two ways"),
        ("a,1,2\nb,3,4\n", VERTICES, "no header.*--id-column 1"),
        ("source,target\na,b\n", EDGES, "no column 'src'; found: 'source', 'target'.*--src-column"),
        ("von,nach\na,b\n", EDGES, "may be a header or data.*--no-header"),
        (
            "id,traffic\nParis, Texas,5\n",
            VERTICES,
            "1 row with more than 2 values, e.g. 'Paris, Texas,5'",
        ),
        ('id,traffic\n"a,5\nb,6\n', VERTICES, "never closed.*--no-quoted"),
        ("id,traffic\nМосква,5\n".encode("cp1251"), VERTICES, "code page is uncertain.*--encoding"),
        (
            "id,traffic,Traffic \na,1,2\n".replace("id,traffic", "id,TRAFFIC"),
            VERTICES,
            "2 columns named",
        ),
        (gzip.compress(CLEAN.encode())[:-12], VERTICES, "cut off"),
        (CLEAN.encode().replace(b"rich", b"rich\xe9"), VERTICES, "mixes UTF-8"),
        ("\n", VERTICES, "is empty"),
        ("id,traffic\n", VERTICES, r"table \[1\].csv: vertices is empty"),
    ],
)
def test_an_unclear_file_names_the_cause_and_the_flag(read, content, schema, message):
    with pytest.raises(InputError, match=message):
        read(content, schema)


def test_flags_settle_it(read):
    assert read("id,traffic\nМосква,5\n".encode("cp1251"), encoding="cp1251") == [("Москва", 5)]
    assert read("von,nach\na,b\n", EDGES, header=False) == [("a", "b"), ("von", "nach")]


def test_a_fit_from_a_folder_of_text_by_positions(on_either, tmp_path):
    (tmp_path / "edges").mkdir()
    (tmp_path / "edges" / "1.csv").write_text("src,dst\nhub,a\n")
    (tmp_path / "edges" / "2.tsv").write_text("DST\tSRC\nb\thub\n", encoding="utf-16")
    (tmp_path / "views.txt").write_text("8 hub 0\n0 a 2\n0 b 6\n")
    columns = {"id_column": "2", "traffic_out_column": "1", "traffic_in_column": "3"}
    model = on_either.fit(tmp_path / "views.txt", tmp_path / "edges", **columns)
    assert ref.by_edge(model.edges) == pytest.approx({("hub", "a"): 0.3, ("hub", "b"): 0.7})
