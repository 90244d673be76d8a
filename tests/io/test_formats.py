"""Files as pandas, Polars, DuckDB and others write them."""

import bz2
import gzip
import json
import lzma
import zipfile
import zlib
from datetime import UTC, datetime
from functools import partial

import cramjam
import duckdb
import fastavro
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake
from pyarrow import orc

from icp_transforms import IcpError
from icp_transforms.io.read import reading
from icp_transforms.io.read.reading import read_table
from icp_transforms.options.reading import ReadOptions
from icp_transforms.values.keys import encode_groups
from tests.io.files import Read, write

TIMES = [datetime(2024, 5, 1), datetime(2024, 5, 13, 9, 30), datetime(2024, 6, 2, 23, 59, 59)]
FRAME = pd.DataFrame(
    {
        "store": [1.0, 20.0, 1.0],
        "city": ["São Paulo", "a/b=c d", 'x,"y'],
        "open": [True, False, True],
        "timestamp": TIMES,
        "prediction": [1.5, -2.0, 1234.125],
        "label": [3.0, None, 5.0],
    }
)
POLARS = pl.from_pandas(FRAME)
KEYS = ["1|São Paulo|true", "20|a/b=c d|false", '1|x,"y|true']


def duck(options):
    def copy(path):
        with duckdb.connect(config={"autoinstall_known_extensions": False}) as database:
            database.register("frame", pa.table(FRAME))
            database.execute(f"copy frame to '{path}' ({options})")

    return copy


def avro(path):
    kinds = ["double", "string", "boolean", {"type": "long", "logicalType": "timestamp-micros"}]
    kinds += ["float", ["null", "double"]]
    fields = [{"name": name, "type": kind} for name, kind in zip(FRAME, kinds, strict=True)]
    rows = [row | {"timestamp": row["timestamp"].replace(tzinfo=UTC)} for row in POLARS.to_dicts()]
    with open(path, "wb") as file:
        fastavro.writer(file, {"type": "record", "name": "r", "fields": fields}, rows, "snappy")


def records():
    return json.loads(FRAME.to_json(orient="records", date_format="iso"))


WRITERS = {
    "pandas.csv": FRAME.to_csv,
    "pandas-german.csv": lambda p: FRAME.to_csv(p, sep=";", decimal=",", date_format="%d.%m.%Y %X"),
    "pandas-digits.csv": lambda path: FRAME.to_csv(path, date_format="%Y%m%d%H%M%S"),
    **{f"pandas.csv.{each}": FRAME.to_csv for each in ("gz", "bz2", "xz", "zip", "zst")},
    **{
        f"pandas-{orient}.json": lambda path, o=orient: FRAME.to_json(
            path, orient=o, date_format="iso"
        )
        for orient in ("columns", "records", "index", "split", "table")
    },
    "pandas.jsonl": lambda p: FRAME.to_json(p, orient="records", lines=True, date_format="iso"),
    "pandas.parquet": FRAME.to_parquet,
    "pandas-index.parquet": FRAME.set_index("timestamp").astype({"city": "category"}).to_parquet,
    "pandas-int96.parquet": lambda p: FRAME.to_parquet(p, use_deprecated_int96_timestamps=True),
    "pandas-folder": lambda path: FRAME.to_parquet(path, partition_cols=["open", "store", "city"]),
    "pandas.feather": FRAME.to_feather,
    "pandas.orc": FRAME.to_orc,
    "pandas.xlsx": lambda path: FRAME.to_excel(path, startrow=2, startcol=1),
    "polars.csv": POLARS.write_csv,
    "polars.json": POLARS.write_json,
    "polars.ndjson": POLARS.write_ndjson,
    "polars.parquet": POLARS.write_parquet,
    "polars-folder": lambda path: POLARS.write_parquet(path, partition_by=["store", "city"]),
    "polars.arrow": POLARS.with_columns(pl.col("city").cast(pl.Categorical)).write_ipc,
    "polars.arrows": POLARS.write_ipc_stream,
    "polars.avro": POLARS.write_avro,
    "duckdb.csv": duck("format csv"),
    "duckdb.jsonl": duck("format json"),
    "duckdb.json": duck("format json, array true"),
    "duckdb.parquet": duck("format parquet"),
    "duckdb-folder": duck("format parquet, partition_by (city, timestamp)"),
    "duckdb-csv-folder": duck("format csv, partition_by (open, label)"),
    "fastavro.avro": avro,
    "jq.json": lambda p: p.write_text("\n".join(json.dumps(r, indent=2) for r in records())),
    "service.json": lambda p: p.write_text(json.dumps({"next": None, "items": records()})),
    "delta": lambda path: write_deltalake(path, pa.table(FRAME), partition_by=["city", "open"]),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_writer_gives_the_same_rows_whatever_the_file_is_called(tmp_path, name):
    WRITERS[name](tmp_path / name)
    path = (tmp_path / name).rename(tmp_path / "rows")
    groups = ["store", "city", "open"]
    for only_named in (True, False):
        table = read_table(
            [path],
            numbers=["prediction", "label"],
            timestamps=["timestamp"],
            required=groups,
            only_named=only_named,
        )
        table = table.take(table["timestamp"].cast(pa.int64()).to_numpy().argsort())
        codes, keys = encode_groups([table[each] for each in groups])
        assert [keys[code] for code in codes] == KEYS
        assert [each.replace(tzinfo=None) for each in table["timestamp"].to_pylist()] == TIMES
        assert table["prediction"].to_pylist() == [1.5, -2, 1234.125]
        assert table["label"].to_pylist() == [3, None, 5]


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress])
def test_anything_may_be_compressed_and_in_several_parts(tmp_path, compress):
    parts = compress(b"prediction\n1\n") + compress(b"2\n")
    assert Read(write(tmp_path / "a", parts)).column("prediction") == [1, 2]
    assert Read(write(tmp_path / "b", compress(FRAME.to_parquet()))).column("store") == [1, 20, 1]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("[1, 2]", "items are not objects"),
        ('[{"prediction": 1},]', "is not JSON: .*line 1"),
        ('{"a": [{"b": 1}, {"b": 2}]}', "Its columns are: b"),
    ],
)
def test_a_json_document_without_the_rows_is_refused(tmp_path, content, cause):
    with pytest.raises(IcpError, match=cause):
        Read(write(tmp_path / "a", content), ReadOptions(format="json"))


def test_columns_may_be_lists_and_batches_tiny(tmp_path):
    table = pa.table({"prediction": range(100)})
    with pa.ipc.new_stream(tmp_path / "a", table.schema) as writer:
        writer.write_table(table, max_chunksize=3)
    assert Read(tmp_path / "a").tables == [table]
    assert Read(write(tmp_path / "b", json.dumps(table.to_pydict()))).rows == table.to_pylist()


def test_the_string_views_of_polars_become_strings_at_any_depth(tmp_path):
    city = pl.col("city")
    frame = POLARS.with_columns(a=city.cast(pl.Categorical), b=pl.concat_list(pl.struct(city)))
    frame.write_ipc(tmp_path / "a")
    read = Read(tmp_path / "a")
    assert read.rows == frame.to_dicts()
    assert "view" not in str(read.tables[0].schema.types)


def test_an_archive_of_several_files_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for name in ("a.csv", "b.csv", "__MACOSX/._a.csv"):
            archive.writestr(name, "prediction\n1\n")
    with pytest.raises(IcpError, match="zip archive of 2 files"):
        Read(tmp_path / "a.zip")


@pytest.mark.parametrize("name", ["rows.xls", "rows.orc"])
def test_text_is_text_under_any_name(tmp_path, name):
    assert Read(write(tmp_path / name, "ORCID\tprediction\n1\t2\n")).column("prediction") == [2]


@pytest.mark.parametrize("name", ["parquet", "feather", "orc"])
def test_a_large_binary_file_is_cut(tmp_path, monkeypatch, name):
    frame = pd.DataFrame({"prediction": range(5000)})
    writers = {
        "parquet": lambda path: frame.to_parquet(path, row_group_size=1000),
        "feather": lambda path: frame.to_feather(path, chunksize=1000),
        "orc": lambda path: frame.to_orc(path, engine_kwargs={"stripe_size": 1, "batch_size": 999}),
    }
    writers[name](tmp_path / "rows")
    monkeypatch.setattr(reading, "SPLIT_BYTES", 10)
    read = Read(tmp_path / "rows")
    assert len(read.plan.splits) >= 5
    assert read.column("prediction") == list(range(5000))


def test_an_item_of_a_json_array_that_is_no_object_is_set_aside(tmp_path):
    read = Read(write(tmp_path / "a.json", '[{"prediction": 1, "x": NaN}, 7]'))
    assert read.column("prediction") == [1]
    assert [(each.row["item"], each.reason) for each in read.rejected] == [
        (2, "the item is not a JSON object")
    ]


@pytest.mark.parametrize(
    ("unit", "value"), [("us", 253_402_214_400_000_000), ("ns", 1_700_000_000_000_000_123)]
)
def test_int96_times_pass_unchanged(tmp_path, unit, value):
    times = pa.array([value], pa.timestamp(unit))
    table = pa.table({"prediction": [1], "until": times})
    pq.write_table(table, tmp_path / "a", use_deprecated_int96_timestamps=True, store_schema=False)
    assert Read(tmp_path / "a").tables[0]["until"].combine_chunks() == times


@pytest.mark.parametrize("is_registered", [True, False])
def test_a_pandas_period_is_its_start(tmp_path, is_registered):
    periods = pd.PeriodIndex(["2024Q2", None], freq="Q")
    pd.DataFrame({"t": periods, "prediction": 1}).to_parquet(tmp_path / "a")
    kind = pq.read_schema(tmp_path / "a").field("t").type
    if not is_registered:
        pa.unregister_extension_type("pandas.period")
    try:
        table = Read(tmp_path / "a", timestamps=["t"]).tables[0]
    finally:
        if not is_registered:
            pa.register_extension_type(kind)
    assert table.to_pandas()["t"].tolist() == [datetime(2024, 4, 1, tzinfo=UTC), pd.NaT]


def test_a_workbook_is_read_from_the_one_sheet_with_the_columns(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    for row in (["id", "prediction"], ["007", 2], [], [8, "n/a"]):
        (book["May"] if "May" in book else book.create_sheet("May")).append(row)
    book.save(tmp_path / "a.xlsx")
    read = Read(tmp_path / "a.xlsx")
    assert read.rows == [{"id": "007", "prediction": 2}, {"id": "8", "prediction": None}]
    assert read.plan.assumptions == ["the rows are in the sheet May"]
    book.copy_worksheet(book["May"]).append([9, 3])
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(IcpError, match='`sheet="May"`'):
        Read(tmp_path / "a.xlsx")
    assert Read(tmp_path / "a.xlsx", ReadOptions(sheet="May Copy")).column("id")[-1] == "9"


def test_a_far_note_costs_no_memory_and_merged_cells_fill_their_rows(tmp_path):
    book = openpyxl.Workbook()
    for row in ([], [None, "store", "prediction"], [None, "a", 1], [None, None, 2], [None, "b", 3]):
        book.active.append(row)
    book.active.merge_cells("B3:B4")
    book.save(tmp_path / "near.xlsx")
    book.active["Z1048576"] = "a note"
    book.save(tmp_path / "far.xlsx")
    assert Read(tmp_path / "near.xlsx").column("store") == ["a", "a", "b"]
    far = Read(tmp_path / "far.xlsx")
    assert far.column("store") == ["a", "a", "b", None]
    assert far.column("prediction") == [1, 2, 3, None]
    assert far.rows[-1]["column_3"] == "a note"  # and no column lies between


def in_hadoop_blocks(compress_chunk):
    """Blocks of two chunks, as Hadoop writes a long line."""

    def compress(data):
        blocks = b""
        for block in (data[:9], data[9:]):
            chunks = [bytes(compress_chunk(part)) for part in (block[:4], block[4:])]
            blocks += len(block).to_bytes(4)
            blocks += b"".join(len(chunk).to_bytes(4) + chunk for chunk in chunks)
        return blocks

    return compress


@pytest.mark.parametrize(
    ("suffix", "compress"),
    [
        ("snappy", in_hadoop_blocks(cramjam.snappy.compress_raw)),
        ("lz4", in_hadoop_blocks(partial(cramjam.lz4.compress_block, store_size=False))),
        ("deflate", zlib.compress),
    ],
)
def test_sparks_compressed_text_is_read_and_damage_is_named(tmp_path, suffix, compress):
    packed = compress(b"prediction\n" + b"1\n" * 500) + compress(b"2\n" * 500)
    path = write(tmp_path / f"part-0.csv.{suffix}", packed)
    assert Read(path).column("prediction") == [1] * 500 + [2] * 500
    with pytest.raises(IcpError, match=f"Cannot read {path}: .*(cut short|damaged)"):
        Read(write(path, packed[:-3]))
    assert Read(write(path, "prediction\n1\n")).column("prediction") == [1]


def test_avro_may_use_zstandard(tmp_path):
    schema = {"type": "record", "name": "Row", "fields": [{"name": "prediction", "type": "int"}]}
    with (tmp_path / "a").open("wb") as file:
        fastavro.writer(file, schema, [{"prediction": 4}], codec="zstandard")
    assert Read(tmp_path / "a").column("prediction") == [4]


def test_sparks_orc_and_parquet_give_the_same_instants_or_say_how(tmp_path):
    instant = datetime(2024, 1, 15, 17, tzinfo=UTC)
    by_clock = pa.table({"prediction": [1], "t": [datetime(2024, 1, 15, 12)]})
    orc.write_table(by_clock, tmp_path / "orc")
    in_utc = pa.table({"prediction": [1], "t": [instant.replace(tzinfo=None)]})
    settings = {"use_deprecated_int96_timestamps": True, "store_schema": False}
    with pq.ParquetWriter(tmp_path / "parquet", in_utc.schema, **settings) as writer:
        writer.write_table(in_utc)
        writer.add_key_value_metadata({"org.apache.spark.sql.parquet.row.metadata": "{}"})
    [note] = Read(tmp_path / "orc", timestamps=["t"]).plan.assumptions
    assert '`time_zone="America/New_York"`' in note
    for name in ("orc", "parquet"):
        read = Read(tmp_path / name, ReadOptions(time_zone="America/New_York"), timestamps=["t"])
        assert (read.column("t"), read.plan.assumptions) == ([instant], [])


@pytest.fixture
def lake(tmp_path):
    names = ["top.csv", "store=7/day=1/a.csv", "store=__HIVE_DEFAULT_PARTITION__/day=01/a.csv"]
    names += [
        "_temporary/0/a.csv",
        "store=7/.a.csv.crc",
        "_SUCCESS",
        "README.md",
        "_rejected.jsonl",
    ]
    for number, name in enumerate(names):
        write(tmp_path / "lake [1]" / name, f"prediction\n{number}\n")
    return tmp_path / "lake [1]"


def test_a_partitioned_folder_gives_all_rows_with_its_columns(lake):
    rows = [(1, 7, "1"), (2, None, "01"), (0, None, None)]
    assert [tuple(row.values()) for row in Read(lake).rows] == rows
    lake = lake.rename(lake.with_name("lake"))
    for pattern in ("*", "**", "**/*.csv"):
        assert [tuple(row.values()) for row in Read(lake / pattern).rows] == rows
    assert Read(lake / "store=7*/*/a.csv").rows == [{"prediction": 1, "store": 7, "day": 1}]


def test_a_partition_in_the_named_path_is_a_column_if_it_is_asked_for_or_varies(lake):
    path = lake / "store=7/day=1/a.csv"
    assert Read(path).rows == [{"prediction": 1}]
    others = read_table([path, *lake.glob("store=_*/*/a.csv")])
    assert others["store"].to_pylist() == [7, None]
    assert Read(path, required=["Store"]).rows == [{"prediction": 1, "store": 7}]


def test_plain_subfolders_are_read_unless_the_folder_has_files_of_its_own(tmp_path):
    write(tmp_path / "2024/05/a.csv", "prediction\n1\n")
    assert Read(tmp_path).column("prediction") == [1]
    write(tmp_path / "b.csv", "prediction\n2\n")
    read = Read(tmp_path)
    assert read.column("prediction") == [2]
    assert "leaves out 1 of its files" in read.plan.assumptions[0]


def test_a_delta_table_gives_its_live_rows_and_no_glob_reaches_the_others(tmp_path):
    write_deltalake(
        tmp_path, pa.table({"prediction": [1, 2, 3], "s": ["a", "a", "b"]}), partition_by="s"
    )
    DeltaTable(tmp_path).delete("prediction = 2")
    assert sorted(Read(tmp_path).column("prediction")) == [1, 3]
    for part in ("*", "*/*.parquet", "s=a"):
        with pytest.raises(IcpError, match="Delta table"):
            Read(tmp_path / part)


def test_a_delta_table_whose_files_do_not_tell_its_rows_is_refused(tmp_path):
    settings = {"delta.enableDeletionVectors": "true"}
    write_deltalake(tmp_path, pa.table({"prediction": [1]}), configuration=settings)
    with pytest.raises(IcpError, match=r"Delta table that uses .*deletionVectors"):
        Read(tmp_path)


@pytest.mark.parametrize(
    ("kind", "record"),
    [("Iceberg", "metadata/v1.metadata.json"), ("Hudi", ".hoodie/hoodie.properties")],
)
@pytest.mark.parametrize("part", ["", "t", "t/data", "t/data/*/*.parquet"])
def test_other_tables_are_refused_by_name(tmp_path, kind, record, part):
    write(tmp_path / "t" / record, "{}")
    write(tmp_path / "t/data/s=1/a.parquet", FRAME.to_parquet())
    with pytest.raises(IcpError, match=kind):
        Read(tmp_path / part)
