"""Files as people and programs save them."""

import contextlib
import csv
import gzip
import json
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from icp_transforms import IcpError
from icp_transforms.io.read import reading
from icp_transforms.io.read.formats.csv_rows import leaves_a_quote_open
from icp_transforms.io.read.reading import plan_input, read_split, read_table
from icp_transforms.io.read.text import lines as text
from icp_transforms.options.reading import ReadOptions
from icp_transforms.values.rows import Rejected
from icp_transforms.values.schemas import RAW_LINE
from tests.io.files import Read, write

CLEAN = "id,prediction\n007,1234.5\né,2\n"
ROWS = [{"id": "007", "prediction": 1234.5}, {"id": "é", "prediction": 2.0}]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *map(CLEAN.encode, ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " "),
        CLEAN.strip(),
        f"sep=~\n{CLEAN.replace(',', '~')}",
        f"Sales, by day, 2024\n\n{CLEAN}\n,\n\x1a",
        "id,prediction,\n007,1234.5\né,2\n",
        "id;prediction\n007;1.234,5\né;2\n",
        '{"id":"007","prediction":1234.5}\n{"id":"é","prediction":"2"}',
        '{ "id":"007","prediction":[1234.5]}\r\n\r\n{"id":"é","prediction":2}'.encode("utf-16"),
    ],
    ids=range(18),
)
def test_files_as_people_save_them(tmp_path, content):
    assert Read(write(tmp_path / "rows", content)).rows == ROWS


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('id,prediction\n1,"1,234"\n', "`decimal="),
        ("id;prediction\n1;1,5\n2;2.5\n", "both '2.5' and '1,5'"),
        ("id,predicton\n1,2\n", "columns are: id, predicton. Did you mean 'predicton'"),
        ("prediction,prediction\n1,2\n", "more than one column"),
        ("id,prediction\n1,$20\n2,$3\n", r"2 of 2 rows .* prediction is not a number .*\$20"),
        ("id,prediction\n1,12,5\n2,13,25\n", "the line has 3 cells, the header 2"),
        ("id,prediction\n1,2.5,7\n2,3.5,8\n", "the line has 3 cells, the header 2"),
        ("id,prediction\n1,2,3,4\n", "the line has 4 cells, the header 2"),
        (b"PAR1\x15 cut short", "Cannot read"),
        (gzip.compress(CLEAN.encode())[:-12], "Cannot read"),
        (b"\x80\x04\x95" + bytes(20), "a Python pickle"),
        (b"<!DOCTYPE html><html>403</html>", "HTML"),
        (bytes(range(256)), "is not text"),
    ],
    ids=lambda value: "",
)
def test_an_unclear_file_is_refused_with_its_cause(tmp_path, content, cause):
    with pytest.raises(IcpError, match=cause):
        Read(write(tmp_path / "rows", content))


@pytest.mark.parametrize("mark", [",", "\t", " "])
def test_row_names_from_r_are_a_column(tmp_path, mark):
    content = '"prediction","label"\n"1",2.5,3\n"2",4,5\n'.replace(",", mark)
    first, second = Read(write(tmp_path / "rows", content)).rows
    assert (first, second["prediction"]) == ({"column_1": "1", "prediction": 2.5, "label": "3"}, 4)


@pytest.mark.parametrize(
    ("cell", "meant"),
    [(r'"a \"b\", c\\"', 'a "b", c\\'), (r'"C:\dir\"', "C:\\dir\\"), (r'"\""b"', r"\"b")],
)
def test_quotes_may_be_escaped_as_spark_does(tmp_path, cell, meant):
    assert Read(write(tmp_path / "rows", f"x,prediction\n{cell},1\n")).column("x") == [meant]


def test_numpy_writes_its_header_as_a_comment(tmp_path):
    path = write(tmp_path / "rows", "# prediction label\n2.5e+00 3\n")
    assert Read(path).rows == [{"prediction": 2.5, "label": "3"}]


def test_a_header_may_wrap_and_repeat_an_unused_name(tmp_path):
    path = write(tmp_path / "rows", '"unit\nprice",x,prediction,x\n1,2,3,4,\n')
    assert Read(path).rows == [
        {"unit\nprice": "1", "x": "2", "prediction": 3, "x_4": "4", "column_5": ""}
    ]


def test_bad_rows_are_set_aside_as_they_were(tmp_path):
    lines = ["id,prediction", "1,two", "2,3,4", '"a\nb",5', "4,NA", '5,"6', "6,-inf"]
    read = Read(write(tmp_path / "rows.csv", "\n".join(lines)))
    assert {each.reason: each.row.get("line", each.row) for each in read.rejected} == {
        "prediction is not a number": {"id": "1", "prediction": "two"},
        "the line has 3 cells, the header 2": "2,3,4",
        "the line has an unclosed quote": '5,"6',
    }
    assert read.column("id") == ["a\nb", "4", "6"]
    assert read.column("prediction") == [5, None, float("-inf")]


@pytest.mark.parametrize("header", ["id,prediction\n", ""])
def test_splits_hold_every_line_once_and_in_order(tmp_path, monkeypatch, header):
    line = "{0},{0}\n" if header else '{{"id":"{0}","prediction":{0}}}\n'
    monkeypatch.setattr(reading, "SPLIT_BYTES", 97)
    read = Read(write(tmp_path / "rows", header + "".join(map(line.format, range(500)))))
    assert len(read.plan.splits) > 30
    assert read.column("prediction") == list(range(500))


@pytest.mark.parametrize(
    ("cell", "is_split"),
    [('"a, ""b"""', True), ('""', True), ('5" disk', True), ('"a\nb"', False), ('"a""\n"', False)],
)
def test_quotes_keep_a_file_whole_only_if_they_span_lines(tmp_path, monkeypatch, cell, is_split):
    lines = (f'{number},6" nail,{cell}\r\n' for number in range(100))
    monkeypatch.setattr(reading, "SPLIT_BYTES", 97)
    monkeypatch.setattr(text, "BLOCK_BYTES", 61)
    read = Read(write(tmp_path / "rows", '"prediction","a","b"\n' + "".join(lines)))
    assert (len(read.plan.splits) > 1) == is_split
    assert (read.column("prediction"), read.rejected) == (list(range(100)), [])


@pytest.mark.parametrize(
    ("start", "row"),
    [
        ("prediction,x\n1,a\n", "2,%s\n"),
        ("prediction,x\n1,a\n", '2,"\n%s"\n'),
        ('{"prediction":1}\n', '{"prediction":2,"x":"%s"}\n'),
    ],
)
def test_the_stated_row_limit_is_the_real_one(tmp_path, start, row):
    room = 16 * 2**20 - len(row % "") + 1
    assert Read(write(tmp_path / "a", start + row % ("x" * room))).column("prediction") == [1, 2]
    with pytest.raises(IcpError, match="over 16 MB"):
        Read(write(tmp_path / "b", start + row % ("x" * (room + 2))))


@given(st.text('a,"\n', max_size=14))
def test_an_open_quote_is_seen_as_the_csv_module_sees_it(lines):
    rows = csv.reader(f"{lines}\n".splitlines(keepends=True))
    is_open = any("\n" in cell for row in rows for cell in row)
    assert leaves_a_quote_open(f"{lines}\n".encode(), ",") == is_open


def test_json_may_hold_a_bare_nan_but_not_nest_without_end(tmp_path):
    deep = '{"prediction":%d,"x":%s}'
    lines = ['{"prediction":1,"x":NaN}', *(deep % (n, "[" * n + "]" * n) for n in (99, 100))]
    read = Read(write(tmp_path / "rows", "\n".join(lines)))
    assert [each.reason for each in read.rejected] == ["the line is nested more than 100 deep"]
    assert read.column("prediction") == [1, 99]


@pytest.mark.parametrize("field", ["[" * 70 + "1" + "]" * 70, '{"a":' * 70 + "1" + "}" * 70, "{}"])
def test_json_that_no_table_can_hold_passes_as_text(tmp_path, field):
    assert Read(write(tmp_path / "rows", f'{{"prediction":1,"x":{field}}}\n' * 2)).rows == 2 * [
        {"prediction": 1, "x": field}
    ]


def test_a_json_field_may_first_appear_far_down(tmp_path):
    lines = '{"prediction":1}\n' * 70_000 + '{"prediction":2,"label":3}\n'
    path = write(tmp_path / "rows", lines)
    for optional in (["label"], []):
        read = Read(path, numbers=["prediction", "label"], optional=optional, only_named=True)
        assert read.tables[-1][read.plan.columns["label"]][-1].as_py() == 3


@pytest.mark.parametrize(
    "odd",
    [
        '{"prediction":3,"id":9007199254740993}',
        '{"prediction":"3","id":"a"}',
        ' {"prediction":3, "x":NaN} ',
        '{"prediction":3}{"prediction":4}',
        '{"prediction":3,"prediction":4}',
        '{"prediction":3,"x":"\\ud800"}',
        '{"prediction":3,"x":%s}' % ("[" * 101 + "]" * 101),
        '{"prediction":"three","x":[1]}',
        "",
    ],
    ids=range(9),
)
def test_kept_lines_are_strict_json_and_read_as_whole_records_are(tmp_path, odd):
    lines = ['{"prediction":1.5,"id":7.5,"x":1.10}'] * 60 + [odd, '{"prediction":2,"id":7}']
    path = write(tmp_path / "rows", "\r\n".join(lines))
    whole, kept = (Read(path, optional=["id"], keep_lines=keep) for keep in (False, True))
    assert kept.tables[0].column_names == ["prediction", "id", RAW_LINE]
    assert [kept.column(n) for n in kept.plan.columns] == [
        whole.column(n) for n in kept.plan.columns
    ]
    assert [each.reason for each in kept.rejected] == [each.reason for each in whole.rejected]
    assert kept.column(RAW_LINE)[0] == lines[0].encode()
    for line in kept.column(RAW_LINE):
        assert line.endswith(b"}")
        json.loads(line, parse_constant=pytest.fail)


def test_a_kept_line_stays_as_it_is_when_a_text_says_infinity(tmp_path):
    line = b'{"prediction": 1.10, "hotel": "Infinity Pool", "code": 123456789012345678901234}'
    read = Read(write(tmp_path / "rows", line + b'\n{"prediction": 2, "x": NaN}'), keep_lines=True)
    assert read.column(RAW_LINE) == [line, b'{"prediction":2,"x":null}']


def test_a_kept_line_may_not_have_an_added_field(tmp_path):
    path = write(tmp_path / "rows", '{"prediction":1,"x":"lower"}\n')
    assert Read(path, keep_lines=True, added=["lower"]).column("prediction") == [1]
    write(path, '{"prediction":1}\n{"prediction":1,"lower":null}\n')
    with pytest.raises(IcpError, match="overwrite"):
        Read(path, keep_lines=True, added=["lower"])


def test_a_glob_may_mix_formats_spellings_and_types(tmp_path):
    pq.write_table(pa.table({"id": [1], "prediction": [Decimal("2.5")]}), tmp_path / "a.parquet")
    write(tmp_path / "b.csv", "id, Prediction\nx,3\n")
    table = read_table([tmp_path / "*"], numbers=["prediction"])
    assert table.to_pydict() == {"id": ["1", "x"], "prediction": [2.5, 3.0]}


def test_a_nested_json_field_is_named_by_its_path(tmp_path):
    read = Read(
        write(tmp_path / "rows.jsonl", '{"model": {"score": 2}}\n'), numbers=["model.score"]
    )
    assert read.rows == [{"model": {"score": 2}, "model.score": 2.0}]


@pytest.mark.parametrize("title_lines", [49, 50])
def test_the_stated_limit_of_title_lines_is_the_real_one(tmp_path, title_lines):
    path = write(tmp_path / "rows", "title\n" * title_lines + CLEAN)
    with pytest.raises(IcpError) if title_lines > 49 else contextlib.nullcontext():
        assert Read(path).rows == ROWS


def test_options_override_what_the_file_suggests(tmp_path):
    path = write(tmp_path / "rows", "id:prediction\nè:1,234\n".encode("cp1250", "replace"))
    for given_marks, number in (({"decimal": ","}, 1.234), ({"thousands": ","}, 1234)):
        assert Read(path, ReadOptions(delimiter=":", **given_marks)).column("prediction") == [
            number
        ]


STARTS = [b"", b"id,prediction\n", b'{"prediction":1}\n', b'[{"prediction":1}', b"\x1f\x8b"]
STARTS += [b"PK\x03\x04", b"Obj\x01", b"ORC\0\0\0\0", b"ARROW1\0\0", b"\xfd7zXZ\0", b"\xff\xfe"]


@settings(max_examples=400)
@given(
    start=st.sampled_from(STARTS),
    rest=st.binary(max_size=40) | st.text('1.,;"\n\r{}[]:e-', max_size=40).map(str.encode),
)
def test_any_bytes_give_rows_or_our_own_error(tmp_path_factory, start, rest):
    path = write(tmp_path_factory.getbasetemp() / "anything", start + rest)
    with contextlib.suppress(IcpError):
        for split in plan_input([path], numbers=["prediction"]).splits:
            assert all(isinstance(item, pa.Table | Rejected) for item in read_split(split))
