import os
import resource
import signal

import numpy as np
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


@pytest.mark.parametrize("name", ["out.csv", "out.jsonl", "out.parquet", "out"])
@pytest.mark.parametrize("action", ["SIG_IGN", "SIG_DFL"], ids=["full_disk", "killed"])
def test_a_write_that_is_cut_short_leaves_the_earlier_output(tmp_path, name, action):
    """Past a limit on file size, a write fails as on a full disk, or the process is killed."""

    def published():
        files = [tmp_path / name, *(tmp_path / name).glob("*")]
        return {file: file.read_bytes() for file in files if file.is_file()}

    write(tmp_path / name, {"a": [1.0]})
    earlier, child = published(), os.fork()
    if child == 0:
        status = 1
        try:
            signal.signal(signal.SIGXFSZ, getattr(signal, action))
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
            values = np.random.default_rng(0).random((20, 2000 if "." in name else 20_000))
            write(tmp_path / name, *({"a": part} for part in values))
        except IcpError as error:
            status = 2 if "Cannot write" in str(error) else 1
        finally:
            os._exit(status)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status == (2 if action == "SIG_IGN" else -signal.SIGXFSZ)
    assert published() == earlier != {}
