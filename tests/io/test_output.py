import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from icp_transforms import IcpError
from icp_transforms.io.output import StagedOutput


def write(path, *tables):
    with StagedOutput(path) as output:
        for position, table in reversed(list(enumerate(tables))):
            output.stage_table(pa.table(table), str(position))
        output.commit(pa.schema({"a": pa.float64()}))


def test_one_file_is_in_input_order_and_strict_json(tmp_path):
    write(tmp_path / "out.jsonl", {"a": [1.5]}, {"a": [float("inf")]})
    assert (tmp_path / "out.jsonl").read_text() == '{"a":1.5}\n{"a":null}\n'


def test_tables_that_differ_share_one_schema(tmp_path):
    write(tmp_path / "out.parquet", {"a": [1]}, {"a": ["x"], "b": [[2]]})
    assert pq.read_table(tmp_path / "out.parquet").to_pydict() == {
        "a": ["1", "x"],
        "b": [None, [2]],
    }


def test_a_run_that_does_not_commit_leaves_the_earlier_output(tmp_path):
    (tmp_path / "out.csv").write_text("earlier")
    with StagedOutput(tmp_path / "out.csv") as output:
        output.stage_table(pa.table({"a": [1]}), "0")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_a_folder_is_replaced_whole_unless_it_holds_other_files(tmp_path):
    write(tmp_path / "out", {"a": [1]}, {"a": [2]})
    write(tmp_path / "out", {"a": [3]})
    assert pq.read_table(tmp_path / "out").to_pydict() == {"a": [3]}
    (tmp_path / "out" / "notes.txt").touch()
    with pytest.raises(IcpError, match="holds other files"):
        write(tmp_path / "out", {"a": [4]})


def test_formulas_are_escaped_on_request(tmp_path):
    with StagedOutput(tmp_path / "out.csv", escape_formulas=True) as output:
        output.stage_table(pa.table({"=a": ["=1+1", "-2.5", "@x", "b"]}), "0")
        output.commit(pa.schema({}))
    assert (tmp_path / "out.csv").read_text().replace('"', "").split() == [
        "'=a",
        "'=1+1",
        "-2.5",
        "'@x",
        "b",
    ]
