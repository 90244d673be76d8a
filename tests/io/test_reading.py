import contextlib
import gzip
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from icp_transforms import IcpError
from icp_transforms.io import reading
from icp_transforms.io.reading import plan_input, read_split, read_table
from icp_transforms.options.reading import ReadOptions
from icp_transforms.values.rows import Rejected

CLEAN = "id,prediction\n007,1234.5\né,2\n"
ROWS = [{"id": "007", "prediction": 1234.5}, {"id": "é", "prediction": 2.0}]


def items_in(path, **options):
    plan = plan_input([path], ReadOptions(**options), numbers=["prediction"])
    return [item for split in plan.splits for item in read_split(split)]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (CLEAN.encode(), {}),
        (CLEAN.encode("utf-8-sig"), {}),
        (CLEAN.encode("utf-16"), {}),
        (CLEAN.encode("cp1252"), {"encoding": "cp1252"}),
        (gzip.compress(CLEAN.encode(), mtime=0), {}),
        (CLEAN.replace("\n", "\r\n").encode(), {}),
        (CLEAN.replace(",", "\t").encode(), {}),
        (f"Sales, by day, 2024\n\n{CLEAN}\n,\n".encode(), {}),
        ("id;prediction\n007;1.234,5\né;2\n".encode(), {"decimal": ",", "thousands": "."}),
        ('{"id":"007","prediction":1234.5}\n{"id":"é","prediction":"2"}'.encode(), {}),
    ],
)
def test_files_as_people_save_them(tmp_path, content, options):
    (tmp_path / "rows").write_bytes(content)
    table = read_table([tmp_path / "rows"], ReadOptions(**options), numbers=["prediction"])
    assert table.to_pylist() == ROWS


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.encode("cp1252"), "`encoding="),
        (b'id,prediction\n1,"1,234"\n', "`decimal="),
        (b"id,predicton\n1,2\n", "columns are: id, predicton. Did you mean 'predicton'"),
        (b"prediction,prediction\n1,2\n", "more than one column"),
        (b"PAR1 cut short", "Cannot read"),
        (b"id,prediction\n" + b"1,2\n" * 300_000 + b"1,2,\xef\n", "`encoding="),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unclear_file_is_refused_with_its_cause(tmp_path, content, cause):
    (tmp_path / "rows").write_bytes(content)
    with pytest.raises(IcpError, match=cause):
        items_in(tmp_path / "rows")


def test_bad_rows_are_set_aside_as_they_were(tmp_path):
    (tmp_path / "rows.csv").write_text('id,prediction\n1,two\n2,3,4\n"a\nb",5\n4,NA\n')
    items = items_in(tmp_path / "rows.csv")
    text, ragged = (item for item in items if isinstance(item, Rejected))
    assert text == ({"id": "1", "prediction": "two"}, "prediction is not a number")
    assert ragged.row["line"] == "2,3,4"
    (table,) = (item for item in items if isinstance(item, pa.Table))
    assert table.to_pydict() == {"id": ["a\nb", "4"], "prediction": [5.0, None]}


@pytest.mark.parametrize("header", ["id,prediction\n", ""])
def test_splits_hold_every_line_once_and_in_order(tmp_path, monkeypatch, header):
    line = "{0},{0}\n" if header else '{{"id":"{0}","prediction":{0}}}\n'
    (tmp_path / "rows").write_text(header + "".join(map(line.format, range(500))))
    monkeypatch.setattr(reading, "SPLIT_BYTES", 97)
    tables = items_in(tmp_path / "rows")
    assert len(tables) > 30
    assert pa.concat_tables(tables)["prediction"].to_pylist() == list(range(500))


@pytest.mark.parametrize(
    ("cell", "is_split"),
    [('"a, ""b"""', True), ('""', True), ('5" disk', True), ('"a\nb"', False), ('"a""\n"', False)],
)
def test_quotes_keep_a_file_whole_only_if_they_span_lines(tmp_path, monkeypatch, cell, is_split):
    lines = (f'{number},6" nail,{cell}\r\n' for number in range(100))
    (tmp_path / "rows").write_text('"prediction","a","b"\n' + "".join(lines))
    monkeypatch.setattr(reading, "SPLIT_BYTES", 97)
    tables = items_in(tmp_path / "rows")
    assert (len(tables) > 1) == is_split
    assert pa.concat_tables(tables)["prediction"].to_pylist() == list(range(100))


def test_json_may_hold_a_bare_nan_but_not_nest_without_end(tmp_path):
    lines = ['{"prediction":1,"x":NaN}', '{"prediction":NaN}', '{"x":%s}' % ("[" * 100 + "]" * 100)]
    (tmp_path / "rows").write_text("\n".join(lines))
    *rejected, table = items_in(tmp_path / "rows")
    assert [each.reason for each in rejected] == [
        "the line is nested more than 100 deep",
        "prediction is NaN",
    ]
    assert table["prediction"].to_pylist() == [1]


def test_a_json_array_is_named_as_one(tmp_path):
    (tmp_path / "rows.json").write_text('[\n{"prediction": 1}\n]')
    with pytest.raises(IcpError, match="holds a JSON array"):
        items_in(tmp_path / "rows.json")


def test_a_glob_may_mix_formats_spellings_and_types(tmp_path):
    pq.write_table(pa.table({"id": [1], "prediction": [Decimal("2.5")]}), tmp_path / "a.parquet")
    (tmp_path / "b.csv").write_text("id, Prediction\nx,3\n")
    table = read_table([tmp_path / "*"], numbers=["prediction"])
    assert table.to_pydict() == {"id": ["1", "x"], "prediction": [2.5, 3.0]}


def test_a_nested_json_field_is_named_by_its_path(tmp_path):
    (tmp_path / "rows.jsonl").write_text('{"model": {"score": 2}}\n')
    table = read_table([tmp_path / "rows.jsonl"], numbers=["model.score"])
    assert table.to_pylist() == [{"model": {"score": 2}, "model.score": 2.0}]


@pytest.mark.parametrize("start", [b"", b"id,prediction\n", b'{"prediction":1}\n', b"\x1f\x8b"])
@given(rest=st.binary(max_size=40) | st.text('1.,"\n{}[]:e-', max_size=40).map(str.encode))
def test_any_bytes_give_rows_or_our_own_error(tmp_path_factory, start, rest):
    path = tmp_path_factory.getbasetemp() / "anything"
    path.write_bytes(start + rest)
    with contextlib.suppress(IcpError):
        assert all(isinstance(item, pa.Table | Rejected) for item in items_in(path))
