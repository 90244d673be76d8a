import apache_beam as beam
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from apache_beam.testing.util import assert_that, equal_to
from hypothesis import given
from hypothesis import strategies as st

from icp_transforms import (
    AdaptiveCalibrator,
    Calibrator,
    CoverageMonitor,
    IcpError,
    PredictIntervals,
)
from icp_transforms.cli.main import main
from icp_transforms.core.fitted.scores import IS_NEW
from icp_transforms.core.fitted.series import series_id, series_ids
from icp_transforms.core.score.calibrator import content_of
from icp_transforms.values.keys import group_key, joined_keys

pytestmark = [
    pytest.mark.filterwarnings("ignore::icp_transforms.InfiniteIntervalWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]


def panel(seed, stores=300, rows=20):
    """Sizes span six powers of ten, and errors grow with the horizon. `sigma` is the truth."""
    facts = np.random.default_rng(0)
    size = np.exp(facts.uniform(0, 14, stores)).repeat(rows)
    noise = np.exp(facts.normal(-2.5, 0.7, stores)).repeat(rows)
    rng = np.random.default_rng(seed)
    h = rng.integers(1, 3, len(size))
    frame = pd.DataFrame({"store": np.arange(stores).repeat(rows), "h": h, "size": size})
    frame["prediction"] = size * rng.uniform(0.7, 1.3, len(size))
    frame["sigma"] = size * noise * h
    frame["label"] = frame.prediction + frame.sigma * rng.normal(size=len(size))
    frame["low"] = frame.prediction - frame.sigma
    frame["high"] = frame.prediction + frame.sigma
    return frame


PAST, FUTURE = panel(1), panel(2)
KINDS = {
    "plain": lambda frame: {},
    "groups": lambda frame: {"groups": frame[["h"]]},
    "scale": lambda frame: {"scale": frame.h},
    "band": lambda frame: {"band": (frame.low, frame.high)},
}


def fitted(kind="plain", center="model", past=PAST):
    names = {"hint_columns": "h"} if kind == "scale" else {}
    more = KINDS[kind](past) | names
    return Calibrator.fit(past.prediction, past.label, series=past.store, center=center, **more)


def covered(result, labels):
    return np.asarray((result.lower <= labels) & (labels <= result.upper))


@pytest.mark.parametrize("kind", KINDS)
def test_small_and_large_series_get_nearly_their_true_intervals(kind):
    result = fitted(kind).predict(FUTURE.prediction, series=FUTURE.store, **KINDS[kind](FUTURE))
    is_covered = covered(result, FUTURE.label)
    over_truth = (result.upper - result.lower) / (2 * 1.645 * FUTURE.sigma)
    for _, rows in FUTURE.groupby(pd.qcut(FUTURE["size"], 3), observed=True):
        assert is_covered[rows.index].mean() == pytest.approx(0.9, abs=0.03)
        assert 0.95 < over_truth[rows.index].mean() < 1.45
    if kind != "plain":
        assert is_covered[FUTURE.h == 2].mean() == pytest.approx(0.9, abs=0.03)
    assert not result.fallback.any()


@pytest.mark.parametrize("center", ["step", "smooth", "model", "auto"])
def test_coverage_holds_with_three_rows_a_series(center):
    """Units that had seen D2's labels would make those rows look easy, and new ones miss."""
    past = panel(1, stores=3_000, rows=3)
    future = panel(2, stores=3_000, rows=3)
    result = fitted("groups", center, past).predict(
        future.prediction, series=future.store, groups=future.h
    )
    assert covered(result, future.label).mean() == pytest.approx(0.9, abs=0.015)
    assert not result.fallback.any()  # Even a series with no row in D1 was seen.


def test_a_new_series_gets_a_flagged_interval_that_follows_its_size():
    names = "new " + FUTURE.store.astype(str)
    calibrator = fitted()
    result = calibrator.predict(FUTURE.prediction, series=names)
    assert set(result.guarantee) == {"pooled"}
    assert result.fallback.all()
    assert 0.93 < covered(result, FUTURE.label).mean() < 0.98  # It has a margin.
    marginal = calibrator.predict([5, 5], series=[0, "new"], method="marginal")
    assert marginal.guarantee.tolist() == ["marginal", "pooled_marginal"]


@pytest.mark.parametrize(
    ("predictions", "labels", "series"),
    [
        (np.zeros(400), np.zeros(400), np.arange(400) // 8),
        (np.zeros(400), np.arange(400) % 3 * (np.arange(400) < 200), np.arange(400) // 8),
        (np.arange(400), np.arange(400) + np.arange(400) % 7, np.arange(400)),
        (np.arange(400), np.arange(400) + np.arange(400) % 7, np.zeros(400)),
        (np.full(400, 1e-320), np.arange(400) == 7, np.arange(400) // 2),
    ],
    ids=["all zero", "some all zero", "one row each", "one series", "subnormal"],
)
def test_degenerate_series_get_finite_intervals_that_cover(predictions, labels, series):
    calibrator = Calibrator.fit(predictions, labels, series=series, center="model")
    result = calibrator.predict(predictions, series=series)
    assert covered(result, labels).mean() > 0.85
    others = calibrator.predict([0, 1e300, 0, -1e300], series=[0, 0, "new", "new"])
    assert np.isfinite([*result.upper, *others.lower, *others.upper]).all()


def test_levels_are_described_in_units_even_where_labels_are_whole():
    rows = PAST[PAST["size"] > 1_000]
    calibrator = Calibrator.fit(rows.prediction, rows.label.round(), series=rows.store)
    levels = calibrator.describe().to_pandas()
    assert levels.upper.min() < 0
    np.testing.assert_allclose(levels.upper - levels.value, levels.value - levels.lower)
    assert calibrator.describe(clip=(0, None)) == calibrator.describe()


def test_a_scale_near_zero_gives_a_narrow_interval_around_the_prediction():
    calibrator = fitted("scale")
    tiny = np.finfo(float).tiny
    result = calibrator.predict([0.0], series=[1], scale=[tiny])
    assert [*result.lower, *result.upper] == pytest.approx([0, 0], abs=1e-6)
    units = content_of(calibrator).series
    in_column = units.numbers(np.array([series_id("1")]), np.zeros(1), np.array([tiny]))
    assert units.numbers_of_row(series_id("1"), 0.0, tiny) == in_column


def test_a_row_finds_the_series_that_a_column_finds():
    units = content_of(fitted()).series
    ids = np.concatenate([units.ids, units.ids - 1, units.ids + 1, [0, 2**53 - 1]])
    in_columns = pd.DataFrame(units.numbers(ids, np.ones(len(ids)), None))
    assert in_columns[IS_NEW].tolist() == (~np.isin(ids, units.ids)).tolist()
    by_row = [units.numbers_of_row(id, 1.0, None) for id in ids.tolist()]
    assert by_row == in_columns.to_dict("records")


def test_the_order_of_the_rows_and_the_file_change_nothing():
    calibrator = fitted("scale")
    assert calibrator == fitted("scale", past=PAST.sample(frac=1, random_state=0))
    loaded = Calibrator.from_bytes(calibrator.to_bytes())
    respelled = FUTURE.store.astype(str) + np.resize(["", ".0", " "], len(FUTURE))
    assert loaded.series_columns == ("store",)
    assert (
        loaded.predict(FUTURE.prediction, series=respelled, scale=FUTURE.h).to_arrow()
        == calibrator.predict(FUTURE.prediction, series=FUTURE.store, scale=FUTURE.h).to_arrow()
    )


def test_series_take_24_bytes_each_and_the_levels_keep_to_the_rest():
    s, y = np.random.default_rng(0).normal(size=(2, 60_000))
    calibrator = Calibrator.fit(s, y, series=np.arange(60_000) // 6, max_bytes=320_000)
    assert 240_000 < len(calibrator.to_bytes()) < 330_000


@given(st.lists(st.tuples(st.text(max_size=20), st.integers()), min_size=1, max_size=5))
def test_a_row_and_a_column_name_the_same_series(rows):
    keys = joined_keys([list(column) for column in zip(*rows, strict=True)])
    assert keys.to_pylist() == [group_key(row) for row in rows]
    keys = keys.drop_null()
    assert series_ids(keys).tolist() == [series_id(key) for key in keys.to_pylist()]


def test_dicts_and_tables_are_scored_as_in_memory_to_the_last_bit():
    rows = FUTURE[::100].assign(store=lambda frame: frame.store * 2)  # Half are new.
    bad = rows[:1].assign(store=None).to_dict("records")
    elements = [*rows.to_dict("records"), pa.Table.from_pandas(rows), *bad]
    cases = [("groups", "model", "sicp"), ("band", "step", "sicp")]
    cases += [("scale", "model", "ticp"), ("plain", "smooth", "marginal")]
    with beam.Pipeline("FnApiRunner") as pipeline:
        source = pipeline | beam.Create(elements, reshuffle=False)
        for case in cases:
            kind, center, method = case
            calibrator = fitted(kind, center)
            more = KINDS[kind](rows) | {"method": method}
            added = calibrator.predict(rows.prediction, series=rows.store, **more).to_arrow()
            names = added.column_names
            scored = source | str(case) >> PredictIntervals(calibrator, method=method)
            found = scored | f"Rows {case}" >> beam.FlatMap(added_fields, names)
            assert_that(found, equal_to(added.to_pylist() * 2), label=f"Check {case}")
        reasons = scored.rejected | beam.Map(lambda each: each.reason)
        assert_that(reasons, equal_to(["store is null"]))


def added_fields(element, names):
    rows = element.to_pylist() if isinstance(element, pa.Table) else [element]
    return [{name: row[name] for name in names} for row in rows]


def test_the_monitor_judges_rows_in_their_own_units():
    calibrator = fitted()
    small = FUTURE["size"] < 100
    errors = FUTURE.label - FUTURE.prediction
    days = [FUTURE, FUTURE.assign(label=FUTURE.label + 2 * errors * small)]
    monitor = CoverageMonitor(calibrator, window="1d")
    for day, frame in enumerate(days):
        monitor.update(frame.sample(frac=1, random_state=0).assign(timestamp=f"2024-01-0{day + 1}"))
    healthy, harmed = monitor.reports()
    result = calibrator.predict(FUTURE.prediction, series=FUTURE.store)
    assert healthy["coverage"] == pytest.approx(covered(result, FUTURE.label).mean())
    assert healthy["alerts"] == []
    assert "undercoverage" in str(harmed["alerts"])


def test_adaptation_stretches_every_series_in_its_own_units():
    adaptive = AdaptiveCalibrator(fitted())
    for day in range(12):
        frame = panel(day + 10)
        labels = frame.prediction + 2 * (frame.label - frame.prediction)
        served = adaptive.predict(frame.prediction, series=frame.store)
        adaptive.learn(frame.prediction, labels, series=frame.store)
    for rows in (frame["size"] < 100, frame["size"] > 10_000):
        assert covered(served, labels)[rows].mean() == pytest.approx(0.9, abs=0.04)
    guarantees = adaptive.predict([5, 5], series=[0, "new"]).guarantee
    assert guarantees.tolist() == ["adaptive", "pooled_adaptive"]


def test_the_commands_fit_adapt_and_monitor(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    PAST.to_parquet("past.parquet")
    events = FUTURE[::10].reset_index(drop=True).rename(columns={"store": "Store"})
    events = events.assign(id=events.index, timestamp=1_700_000_000 + 600 * events.index)
    events.drop(columns="label").to_csv("events.csv", index=False)
    events[["id", "label"]].to_csv("labels.csv", index=False)
    files = "--calibrator m.icp --input events.csv"
    for command in (
        "fit --input past.parquet --series store --center model --output m.icp",
        f"score {files} --labels labels.csv --adapt 1d --output adapted.parquet",
        f"monitor {files} --labels labels.csv --window 30d --output reports.jsonl",
    ):
        assert main(command.split()) == 0
    assert "300 series, each in its own units" in capsys.readouterr().out
    assert Calibrator.load("m.icp") == fitted()
    adapted = pd.read_parquet("adapted.parquet")
    assert adapted.adapt_stretch.nunique() > 1
    assert covered(adapted, events.label[adapted.id.astype(int)].to_numpy()).mean() > 0.85
    assert pd.read_json("reports.jsonl", lines=True).labelled.sum() == len(events)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: fitted().predict([1]), "a series for each store: pass"),
        (lambda: fitted().predict([1, 2], series=["a", None]), r"series\[1\] is null"),
        (lambda: fitted().predict([1], series="a"), "one key for each"),
        (lambda: fitted().predict([1], series=np.array("a")), "one key for each"),
        (lambda: fitted().predict([1], series=pd.DataFrame(index=[0])), "one key for each"),
        (lambda: Calibrator.fit([1], [1], scale=[1], hint_columns=3), "names one column"),
        (lambda: fitted().predict(np.array([np.nan]), series=[1]), r"predictions\[0\]"),
        (lambda: Calibrator.fit([1], [1]).predict([1], series=[1]), "without series"),
        (lambda: Calibrator.fit([1], [1], series_columns="store"), "only names"),
        (lambda: Calibrator.fit([1], [1e308], series=[1]), "overflow"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(IcpError, match=cause):
        call()


def test_values_in_a_series_units_are_not_called_probabilities(tmp_path, capsys):
    is_high = PAST.label > PAST.prediction
    Calibrator.fit(PAST.h / 3, is_high, series=PAST.store, center="model").save(tmp_path / "m.icp")
    assert main(["inspect", str(tmp_path / "m.icp")]) == 0
    said = capsys.readouterr().out
    assert "in a series' own units" in said
    assert "probability" not in said
