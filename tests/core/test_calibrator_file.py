import os
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from icp_transforms import Calibrator, CalibratorFileError, IcpError

pytestmark = pytest.mark.filterwarnings("ignore::icp_transforms.InfiniteIntervalWarning")
VERSION_1 = Path(__file__).parents[1] / "fixtures" / "calibrator_v1.icp"


def test_format_version_1_opens_whole():
    # D1 is (0, 0) and (1, 100); D2 has the labels 1 to 19, all at prediction 0.
    calibrator = Calibrator.load(VERSION_1)
    result = calibrator.predict([0, 1])
    assert calibrator.id == "c64ae604e654710b"
    assert result.upper == pytest.approx([18, 118])
    assert result.guarantee.tolist() == ["level", "marginal"]


def test_format_version_1_is_written_back_as_it_was():
    assert Calibrator.load(VERSION_1).to_bytes() == VERSION_1.read_bytes()


def test_format_version_2_opens_whole():
    # Every band is [-2, 2], and D2 has the labels 1 to 19: their scores are -1 to 17.
    calibrator = Calibrator.load(VERSION_1.with_name("calibrator_v2.icp"))
    result = calibrator.predict([0], band=([100], [110]))
    assert (calibrator.id, calibrator.hint_columns) == ("c5f3fa38e05f42b6", ("q05", "q95"))
    assert (result.lower[0], result.upper[0]) == pytest.approx((84, 126))


def test_format_version_3_opens_whole():
    # In D1, store "a" errs by 2 and -2 around the prediction 10. D2 errs by 1 to 19.
    path = VERSION_1.with_name("calibrator_v3.icp")
    calibrator = Calibrator.load(path)
    result = calibrator.predict([10, 10], series=["a", "new"])
    assert (calibrator.series_columns, calibrator.center) == (("store",), "model")
    assert (result.lower[0], result.upper[0]) == pytest.approx((-8, 28))
    assert result.guarantee.tolist() == ["level", "pooled"]
    assert calibrator.to_bytes() == path.read_bytes()


def test_only_a_scale_or_band_needs_the_new_format():
    s, y = np.random.default_rng(0).uniform(size=(2, 200))
    assert b"icp-calibrator v1 " in Calibrator.fit(s, y > 0.5, center="smooth").to_bytes()
    scaled = Calibrator.fit(s, y, scale=s, hint_columns="sigma")
    loaded = Calibrator.from_bytes(scaled.to_bytes())
    assert b"icp-calibrator v2 " in scaled.to_bytes()
    assert loaded.hint_columns == ("sigma",)
    assert loaded.predict(s, scale=y).to_arrow() == scaled.predict(s, scale=y).to_arrow()
    assert scaled != Calibrator.fit(s, y, scale=s)


def test_a_saved_calibrator_scores_the_same_and_arrow_reads_it(tmp_path):
    s, y = np.random.default_rng(0).normal(size=(2, 300))
    keys = ["large"] * 297 + ["small"] * 3
    calibrator = Calibrator.fit(s, s + y, groups=keys, group_by="store", alpha=0.2)
    calibrator.save(tmp_path / "model.icp")
    loaded = Calibrator.load(tmp_path / "model.icp")
    scored = loaded.predict(s, groups=keys)
    assert (loaded.alpha, loaded.group_by, scored.infinite.sum()) == (0.2, ("store",), 3)
    assert scored.to_arrow() == calibrator.predict(s, groups=keys).to_arrow()
    table = pa.ipc.open_file(tmp_path / "model.icp").read_all()
    assert table["group"].to_pylist() == [None, "large", "small"]


@given(st.data())
def test_any_damage_is_reported(data):
    content = bytearray(VERSION_1.read_bytes())
    position = data.draw(st.integers(0, len(content) - 1))
    with pytest.raises(CalibratorFileError):
        Calibrator.from_bytes(content[:position])
    content[position] ^= data.draw(st.integers(1, 255))
    with pytest.raises(CalibratorFileError):
        Calibrator.from_bytes(content)


def test_newer_and_missing_files_say_so(tmp_path):
    with pytest.raises(CalibratorFileError, match=r"version 4.*Upgrade"):
        Calibrator.from_bytes(VERSION_1.read_bytes().replace(b"calibrator v1", b"calibrator v4"))
    with pytest.raises(CalibratorFileError, match="No such file"):
        Calibrator.load(tmp_path / "absent.icp")


def test_a_full_disk_leaves_the_earlier_file_whole(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "model.icp"
    path.write_bytes(b"earlier")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(IcpError, match="No space left"):
        Calibrator.load(VERSION_1).save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"earlier"]


def test_a_path_with_a_scheme_goes_through_beams_file_systems(tmp_path, monkeypatch):
    from apache_beam.io.filesystems import FileSystems
    from apache_beam.io.localfilesystem import LocalFileSystem

    # To the local file system, "bucket://models" is a folder called "bucket:".
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(FileSystems, "get_filesystem", lambda _: LocalFileSystem(None))
    calibrator = Calibrator.load(VERSION_1)
    calibrator.save("bucket://models/model.gz")
    assert Calibrator.load("bucket://models/model.gz") == calibrator
    assert [file.name for file in (tmp_path / "bucket:" / "models").iterdir()] == ["model.gz"]
