from icp_transforms.cli.main import main
from tests.streaming.streams import hours_of_events, write_lines


def test_rows_without_their_group_are_counted_whatever_was_left_out_before(tmp_path, capsys):
    rows = [row | {"store": "a"} for row in hours_of_events(range(6), 10)]
    rows[0]["prediction"] = rows[20]["store"] = rows[30]["store"] = None
    write_lines(tmp_path / "events.jsonl", rows)
    assert main(["evaluate", f"--input={tmp_path}/events.jsonl", "--adapt=1h", "--by=store"]) == 2
    assert "--by in every row: store is null (2)" in capsys.readouterr().err
