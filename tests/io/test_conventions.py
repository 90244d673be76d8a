"""What only a whole column or file can settle."""

import datetime as dt

import numpy as np
import pyarrow as pa
import pytest

from icp_transforms import IcpError
from icp_transforms.io.read import reading, sources
from icp_transforms.io.read.cells.totals import REASON
from icp_transforms.io.read.text import lines as text
from icp_transforms.jobs.batch.label_files import plan_labels
from icp_transforms.options.monitor import MonitorJob
from icp_transforms.options.reading import ReadOptions
from tests.io.files import Read, write

BOTH = ["prediction", "label"]
FAR = 20_000  # rows, which the plan's sample does not reach past


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(reading, "SPLIT_BYTES", 100_000)
    monkeypatch.setattr(text, "BLOCK_BYTES", 30_000)


@pytest.mark.usefixtures("small_parts")
@pytest.mark.parametrize(
    ("first", "last", "numbers"),
    [("1,234", "0,5", [1.234, 0.5]), ("1,234", "0.5", [1234, 0.5]), ("1.234", "0,5", [1234, 0.5])],
)
def test_the_last_row_may_settle_the_first(tmp_path, first, last, numbers):
    read = Read(write(tmp_path / "a", "id;prediction\n" + f"1;{first}\n" * FAR + f"2;{last}\n"))
    assert read.column("prediction") == numbers[:1] * FAR + numbers[1:]
    assert len(read.plan.assumptions) == 1


@pytest.mark.usefixtures("small_parts")
def test_a_doubt_that_arises_late_is_settled_by_the_whole_file(tmp_path, caplog):
    rows = "1;7;2024-01-01\n" * FAR + "1;1,234;01/02/2024\n" * FAR
    path = write(tmp_path / "a", f"id;prediction;t\n{rows}1;0,5;13/02/2024\n")
    row = Read(path, timestamps=["t"]).rows[FAR]
    assert (row["prediction"], row["t"].month) == (1.234, 2)
    assert "decimal comma" in caplog.text
    with pytest.raises(IcpError, match="`decimal="):
        Read(write(path, f"id;prediction;t\n{rows}"))


@pytest.mark.usefixtures("small_parts")
@pytest.mark.parametrize(
    "rows", ["24.10.2025;2.442\n", "2025-10-24;442\n", "2025-10-24;442\n" * 10 * FAR], ids=len
)
def test_a_point_that_may_part_thousands_is_asked_about(tmp_path, rows):
    path = write(tmp_path / "a", f"day;prediction\n{rows}x;1.092\n")
    with pytest.raises(IcpError, match="with a decimal point or a thousands separator"):
        Read(path)
    assert Read(path, ReadOptions(decimal=",")).column("prediction")[-1] == 1092


@pytest.mark.parametrize("rows", ["1;2.500\n1;1.092", "24.10.2025;0.5\n1;442\n1;1.092"])
def test_a_point_that_nothing_speaks_against_is_decimal(tmp_path, rows):
    assert Read(write(tmp_path / "a", f"day;prediction\n{rows}")).column("prediction")[-1] == 1.092


def test_one_column_settles_another(tmp_path):
    read = Read(write(tmp_path / "a", "prediction;label\n8,450533;1.234\n"), numbers=BOTH)
    assert read.rows == [{"prediction": 8.450533, "label": 1234}]
    assert read.plan.assumptions == [
        "prediction has a decimal comma, so 8,450533 is 8.450533",
        "label has a decimal comma, so 1.234 is 1234",
    ]


@pytest.mark.parametrize("typo", ['"1,5",1', '1,"1,5"'])
def test_one_mistyped_comma_does_not_turn_points_into_thousands(tmp_path, typo):
    path = write(tmp_path / "a", "prediction,label\n" + "12.345,1\n" * 50 + typo)
    assert Read(path, numbers=BOTH).column("prediction")[0] == 12.345


def test_one_file_settles_another_of_its_kind_only(tmp_path):
    write(tmp_path / "a.csv", "t;prediction\n01/02/2024;1,234\n")
    write(tmp_path / "b.csv", "t;prediction\n18/02/2024;0,5\n")
    write(tmp_path / "c.csv", "t,prediction\n02/19/2024,1.234\n")
    read = Read(tmp_path, timestamps=["t"])
    assert read.column("prediction") == [1.234, 0.5, 1.234]
    assert [each.day for each in read.column("t")] == [1, 18, 19]


def test_a_simulation_in_several_files_keeps_its_seconds(tmp_path):
    for start in (0, 40_000):
        rows = "".join(f"{start + second},1\n" for second in range(100))
        write(tmp_path / f"{start}.csv", f"t,prediction\n{rows}")
    assert Read(tmp_path, timestamps=["t"]).column("t")[-1].timestamp() == 40_099
    with pytest.raises(IcpError, match=r"40000\.csv: .*spreadsheet"):
        Read(tmp_path / "40000.csv", timestamps=["t"])


@pytest.mark.parametrize("page", ["cp1252", "cp1251", "cp932", "mac_roman"])
def test_accents_in_a_title_or_an_unused_column_do_not_matter(tmp_path, page):
    word = {"cp1251": "Москва", "cp932": "東京表"}.get(page, "Crème")
    content = f"{word}\nprediction,{word},note\n1,{word},a\n2,b,{word},too many\n".encode(page)
    read = Read(write(tmp_path / "a", content), only_named=True)
    assert (read.rows, read.plan.assumptions) == ([{"prediction": 1}], [])


@pytest.mark.parametrize(
    ("words", "page"),
    [
        (["Zürich", "Café"], "cp1252"),
        (["Łódź", "Poznań"], "cp1250"),
        (["Zürich", "Café"], "mac_roman"),
    ],
)
def test_words_settle_a_code_page(tmp_path, words, page):
    content = "prediction,store\n" + "".join(f"1,{word}\n" for word in words)
    read = Read(write(tmp_path / "a", content.encode(page)), required=["store"])
    assert (read.column("store"), read.plan.assumptions) == (words, [f"the encoding is {page}"])


def test_a_key_with_two_readings_asks_but_a_cell_that_only_passes_does_not(tmp_path):
    path = write(tmp_path / "a", "prediction,store\n1,Crème\n".encode("cp1252"))
    assert Read(path).column("store") == ["Crème"]
    with pytest.raises(IcpError, match=r"'Crčme' in cp1250.*`encoding="):
        Read(path, required=["store"])
    assert (
        Read(path, ReadOptions(encoding="cp1250"), required=["store"]).rows[0]["store"] == "Crčme"
    )


def test_a_named_column_settles_the_code_page(tmp_path):
    path = write(tmp_path / "a", "прогноз;x\n1;2\n".encode("cp1251"))
    assert Read(path, numbers=["прогноз"], only_named=True).rows == [{"прогноз": 1}]


@pytest.mark.parametrize("line", [b"1,%b\n", b'{"prediction":1,"store":"%b"}\n'])
def test_utf8_with_a_stray_byte_keeps_both(tmp_path, line):
    rows = line % "Łódź".encode() + line % b"Caf\xe9"
    read = Read(write(tmp_path / "a", b"prediction,store\n" * line.startswith(b"1") + rows))
    assert read.column("store") == ["Łódź", "Café"]
    assert read.plan.assumptions == ["the encoding is UTF-8 with stray bytes in cp1252"]


def test_bytes_that_spell_no_words_ask_for_the_encoding(tmp_path):
    with pytest.raises(IcpError, match=r"not UTF-8 text, as 'a\ufffd.*`encoding="):
        Read(write(tmp_path / "a", b"prediction,store\n1,a\x81\xb6b\n"))


@pytest.mark.parametrize("line", ["1,{}\n", '{{"prediction":1,"store":"{}"}}\n'])
def test_the_first_accent_may_come_late(tmp_path, line):
    rows = line.format("a" * 100) * (sources.HEAD_BYTES // 100) + line.format("Zürich")
    content = "prediction,store\n" * line.startswith("1") + rows
    assert Read(write(tmp_path / "a", content.encode("cp1252"))).column("store")[-1] == "Zürich"


def sheet(count=20):
    rng = np.random.default_rng(0)
    values = rng.uniform(1, 100, (count, 2)).round(2)
    return [f"{n},s{n % 3},{a},{b}" for n, (a, b) in enumerate(values)], values


def totals_in(tmp_path, lines):
    read = Read(write(tmp_path / "a", "\n".join(["id,store,prediction,label", *lines])), None, BOTH)
    assert {each.reason for each in read.rejected} <= {REASON}
    assert len(read.rows) + len(read.rejected) == len(lines)
    return [",".join(each.row.values()) for each in read.rejected]


@pytest.mark.parametrize(
    "start", ["Total,", "GRAND TOTAL:,", ",Summe", ",", "Yhteensä,", "20,Total", "Σ,s1", "20,s2"]
)
@pytest.mark.usefixtures("small_parts")
def test_a_last_row_of_sums_is_set_aside(tmp_path, start):
    for count in (20, 3000):
        lines, values = sheet(count)
        total = f"{start},{values[:, 0].sum():.2f},{values[:, 1].sum():.2f}"
        assert totals_in(tmp_path, [*lines, total]) == [total]


@pytest.mark.usefixtures("small_parts")
@pytest.mark.parametrize("start", ["Total,", ","])
def test_totals_end_a_file_that_is_read_in_parts(tmp_path, start):
    lines, values = sheet(FAR)
    total = f"{start},{values[:, 0].sum()},{values[:, 1].sum()}"
    assert totals_in(tmp_path, [*lines, total]) == [total]


def test_means_subtotals_and_totals_on_top(tmp_path):
    lines, values = sheet()
    first, second, whole = (
        "{:.0f},{:.0f}".format(*part.sum(0)) for part in (values[:10], values[10:], values)
    )
    top, mean = f"Total,,{whole}", "Average,,50,50"
    assert totals_in(tmp_path, [top, *lines, mean]) == [top, mean]
    subtotals = [f",s1 Total,{first}", f",s2 Total,{second}", f",Grand Total,{whole}"]
    assert (
        totals_in(tmp_path, [*lines[:10], subtotals[0], *lines[10:], *subtotals[1:]]) == subtotals
    )


@pytest.mark.parametrize("last", ["20,Total,40,41", "20,,40,41", "20,s1,9000,9000", "20,All,1,"])
def test_a_shop_called_total_and_other_odd_rows_are_data(tmp_path, last):
    assert totals_in(tmp_path, [*sheet()[0], last]) == []


@pytest.mark.parametrize(
    ("store", "is_total"),
    [
        *((name, False) for name in ("All Saints", "Total Wine", "The Mean Fiddler")),
        *(
            (name, True)
            for name in ("All", "All stores", "Soho total", "Grand Total:", "Total Result")
        ),
    ],
)
def test_a_word_within_a_name_does_not_make_a_chance_sum_a_total(tmp_path, store, is_total):
    read = Read(write(tmp_path / "a", f"store,prediction\nSoho,10\nBow,20\nKew,30\n{store},60\n"))
    assert [each.row["store"] for each in read.rejected] == [store] * is_total


def test_a_total_that_is_forecast_like_its_parts_is_data(tmp_path):
    rows = [f"{n},{row}" for n in range(8) for row in ("a,1,2", "b,3,4", "Total,4,6")]
    assert totals_in(tmp_path, rows) == []


COLUMNS = {
    "whole": (["1", "", "-30"], [1, None, -30]),
    "float": (["1.0", "2.5e-07", "NA"], [1.0, 2.5e-7, None]),
    "truth": (["True", "false", ""], [True, False, None]),
    "day": (["2024-05-01"] * 3, [dt.date(2024, 5, 1)] * 3),
    "time": (["2024-05-01T09:30:00Z"] * 3, [dt.datetime(2024, 5, 1, 9, 30, tzinfo=dt.UTC)] * 3),
    **{
        cell: (["1", "2", cell],) * 2
        for cell in ("007", "1.10", "+49", "1E5", "9" * 20, "0." + "1" * 19, "-0x", "2024-02-30")
    },
    "zoned": (["2024-05-01T09:30:00+02:00"] * 3,) * 2,
    "gaps": (["", "NA", ""],) * 2,
}


def test_types_are_inferred_only_where_nothing_is_lost(tmp_path):
    for row in range(3):  # one row a file, since the whole input must agree
        cells = [texts[row] for texts, _ in COLUMNS.values()]
        write(tmp_path / f"{row}.csv", f"prediction,{','.join(COLUMNS)}\n1,{','.join(cells)}\n")
    read = Read(tmp_path, infer_types=True)
    assert {n: read.column(n) for n in COLUMNS} == {n: own for n, (_, own) in COLUMNS.items()}
    assert len({table.schema for table in read.tables}) == 1


def test_prices_with_fixed_decimals_are_numbers(tmp_path):
    rows = "".join(f"0,5;{number},50\n" for number in range(20))
    read = Read(write(tmp_path / "a", f"prediction;price\n{rows}"), infer_types=True)
    assert read.column("price")[:2] == [0.5, 1.5]


@pytest.mark.parametrize(
    ("last", "kind"), [("1;NA", pa.float64()), ("kg;kg", pa.float64()), ("1;soon", pa.string())]
)
def test_a_label_is_a_number_unless_that_would_lose_a_cell(tmp_path, last, kind):
    path = write(tmp_path / "a", f"prediction;Label\n0,5;1,50\n{last}\n")
    read = Read(path, numbers_if_clean=["label"])
    assert read.tables[0]["Label"].type == kind
    assert read.column("Label")[0] == (1.5 if kind == pa.float64() else "1,50")
    assert any("stays text" in note for note in read.plan.assumptions) == (kind == pa.string())


def test_a_nations_actual_that_is_the_sum_of_its_states_is_a_label(tmp_path):
    path = write(tmp_path / "a", "id,label\n01,5\n02,6\n04,7\n05,8\nUS,26\n")
    assert len(Read(path, numbers=["label"]).rejected) == 1
    job = MonitorJob(calibrator="-", input="-", output="-", window="1d", labels=str(path))
    assert reading.read_plan(plan_labels(job))["label"].to_pylist() == [5, 6, 7, 8, 26]
