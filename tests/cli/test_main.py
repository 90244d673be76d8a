from importlib.metadata import version

import pytest

from icp_transforms import Calibrator, CalibratorFileError
from icp_transforms.cli.main import COMMANDS, main


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_help(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert capsys.readouterr().out.startswith(f"usage: icp {command} ")


def test_no_command_lists_them_and_fails(capsys):
    with pytest.raises(SystemExit, match="2"):
        main([])
    assert COMMANDS["fit"] in capsys.readouterr().err


def test_the_version_is_the_installed_one(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"icp-transforms {version('icp-transforms')}\n"


def test_verbose_gives_the_traceback(tmp_path):
    assert main(["inspect", str(tmp_path / "absent.icp")]) == 2
    with pytest.raises(CalibratorFileError):
        main(["inspect", str(tmp_path / "absent.icp"), "--verbose"])


def test_inspect_shows_one_group_or_names_those_that_it_has(tmp_path, capsys):
    path = str(tmp_path / "model.icp")
    Calibrator.fit(range(400), range(400), groups=["north", "south"] * 200).save(path)
    assert main(["inspect", path, "--group", "south"]) == 0
    printed = capsys.readouterr().out
    assert "south" in printed
    assert "north" not in printed
    assert main(["inspect", path, "--group", "east"]) == 2
    assert "no group 'east' (groups: north, south)" in capsys.readouterr().err
