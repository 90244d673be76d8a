"""The declared options are the one source: signatures, docs and every entry point follow them."""

import inspect
import re
from pathlib import Path

import numpy as np
import pytest
import yaml

from icp_transforms import (
    AdaptIntervals,
    AdaptiveCalibrator,
    Calibrator,
    CoverageMonitor,
    FitCalibrator,
    IcpError,
    MonitorCoverage,
    PredictIntervals,
)
from icp_transforms.cli.main import main
from icp_transforms.jobs.config import parse_config
from icp_transforms.options import dashboard  # noqa: F401  (`declarations` sees what is imported)
from icp_transforms.options.adapt import AdaptArguments, AdaptiveOptions
from icp_transforms.options.base import Options
from icp_transforms.options.fit import FitArguments, FitOptions
from icp_transforms.options.intervals import IntervalOptions, PredictArguments
from icp_transforms.options.monitor import MonitorArguments
from icp_transforms.transforms import yaml_providers
from icp_transforms.values.durations import parse_duration
from tests.compatibility.surface import PUBLIC

ROOT = Path(__file__).parents[1]
CALIBRATOR = Calibrator.fit(range(200), range(200))


def declarations(model=Options):
    """Every declared option's name, with the defaults that it has in any model."""
    found = {}
    for each in model.__subclasses__():
        for name, defaults in declarations(each).items():
            found.setdefault(name, []).extend(defaults)
        for name, field in each.model_fields.items():
            found.setdefault(name, []).append(
                inspect.Parameter.empty if field.is_required() else field.default
            )
    return found


def public_functions():
    for name, thing in PUBLIC.items():
        if not inspect.isclass(thing):
            yield name, thing
            continue
        for method, function in inspect.getmembers(thing, inspect.isroutine):
            is_ours = getattr(function, "__module__", "") or ""
            if is_ours.startswith("icp_transforms") and (method[0] != "_" or method == "__init__"):
                yield f"{name}.{method}", function


@pytest.mark.parametrize(
    ("function", "declared"),
    [
        (Calibrator.fit, FitOptions),
        (Calibrator.predict, IntervalOptions),
        (FitCalibrator, FitArguments),
        (PredictIntervals, PredictArguments),
        (AdaptIntervals, AdaptArguments),
        (AdaptiveCalibrator, AdaptiveOptions),
        (CoverageMonitor, MonitorArguments),
        (MonitorCoverage, MonitorArguments),
    ],
)
def test_a_signature_has_every_declared_option_and_its_default(function, declared):
    parameters = inspect.signature(function).parameters
    for name, field in declared.model_fields.items():
        assert name in parameters
        default = inspect.Parameter.empty if field.is_required() else field.default
        assert parameters[name].default == default or (default, parameters[name].default) == (
            (),
            None,
        ), name


@pytest.mark.parametrize(
    ("name", "function"), [*public_functions()], ids=lambda x: x if isinstance(x, str) else ""
)
def test_no_public_function_hides_an_argument_or_has_a_default_of_its_own(name, function):
    declared = declarations()
    for each in inspect.signature(function).parameters.values():
        assert each.kind is not each.VAR_KEYWORD
        if each.name in declared and each.default not in (each.empty, None):
            assert each.default in declared[each.name], each.name


def table_rows():
    """The options and defaults in the docs' tables."""
    for page in sorted((ROOT / "docs").glob("*.md")):
        tables = re.findall(
            r"^\| (?:Option|Key) \| Default .*\n.*\n((?:\|.*\n)+)", page.read_text(), re.M
        )
        for row in "".join(tables).splitlines():
            names, default = (cell.strip() for cell in row.split("|")[1:3])
            for name in re.findall(r"`(?:--)?([a-z_-]+)[^`]*`", names):
                yield page.name, name.replace("-", "_"), default


def test_the_tables_in_the_docs_give_declared_options_and_their_defaults():
    known = declarations()
    for _, function in public_functions():
        for each in inspect.signature(function).parameters.values():
            known.setdefault(each.name, []).append(each.default)
    rows, wrong = list(table_rows()), []
    for page, name, cell in rows:
        literal = re.fullmatch(r"`([^`]*)`|([\d.,]+)", cell)
        if literal:
            stated = [yaml.safe_load(literal[1] or literal[2].replace(",", ""))]
        else:
            stated = {"required": [inspect.Parameter.empty], "none": [None, "", (), {}]}.get(cell)
        if name not in known or (stated and not any(each in known[name] for each in stated)):
            wrong.append((page, name, cell))
    assert len(rows) > 30
    assert wrong == []


@pytest.mark.parametrize(
    ("name", "value", "fault"),
    [
        ("alpha", 1.5, "must be a number strictly between 0 and 1, not 1.5"),
        ("side", "left", "must be one of symmetric, equal_tailed, lower, upper; got 'left'"),
        ("false_alarm_rate", 0, "must be a number strictly between 0 and 1, not 0"),
        ("period", "soon", "'soon' is not a duration"),
        ("period", "2d", "no longer than the window"),
    ],
)
def test_every_entry_point_refuses_a_bad_value_in_the_same_words(name, value, fault, capsys):
    given = {"window": "1d", name: value}
    files = {"calibrator": "model.icp", "input": "events", "output": "out"}
    sections = {"monitor": files, "stream": files | {"reports": "reports", "dead_letters": "dead"}}
    for build in (CoverageMonitor, MonitorCoverage):
        with pytest.raises(IcpError, match=fault):
            build(CALIBRATOR, **given)
    with pytest.raises(IcpError, match=fault):
        yaml_providers.Monitor(calibrator="model.icp", **given)
    for section, keys in sections.items():
        with pytest.raises(IcpError, match=fault):
            parse_config(yaml.safe_dump({"version": 1, section: keys | given}).encode(), "job")
    flags = [f"--{key.replace('_', '-')}={each}" for key, each in (files | given).items()]
    assert main(["monitor", *flags]) == 2
    assert fault in capsys.readouterr().err


def test_a_message_names_an_option_as_its_reader_writes_it(capsys, tmp_path):
    with pytest.raises(IcpError, match='use `method="ticp"`'):
        CALIBRATOR.predict([1], mean_range=True)
    main(["score", "--calibrator=a", "--input=b", "--output=c", "--mean-range"])
    assert "--mean-range is the range of TICP's means: use --method ticp" in capsys.readouterr().err
    config = "version: 1\nscore: {calibrator: a, input: b, output: c, mean_range: true}"
    (tmp_path / "job.yaml").write_text(config)
    main(["run", str(tmp_path / "job.yaml")])
    assert 'use `method: "ticp"`' in capsys.readouterr().err


@pytest.mark.parametrize(
    ("section", "fault"),
    [
        ("fit: {input: a}", "fit.output is required"),
        ("fit: {input: [], output: b}", "fit.input must name at least one file"),
        ("fit: {input: a, output: b, group_by: ['']}", "fit.group_by takes a column name"),
        ("fit: {input: a, output: b, seed: 1.5}", "fit.seed must be a whole number of at least 0"),
        ("fit: {input: a, output: [b]}", "fit.output must be a valid string, not ['b']"),
        ("score: {FILES, alpha: [0.1, 0.1]}", "score.alpha must hold at least one miss rate"),
        ("score: {FILES, clip: [2, 1]}", "score.clip takes the lowest and then the highest"),
        ("score: {FILES, clip: wide}", "score.clip takes the lowest and then the highest"),
        ("score: {FILES, read: {sep: a}}", "score.read.sep is not an option"),
        ("monitor: {FILES, window: 1d, false_alarm_rate: 1e-9}", "must be at least 1e-8"),
    ],
)
def test_a_fault_in_a_config_is_named_by_its_place(section, fault):
    section = section.replace("FILES", "calibrator: a, input: b, output: c")
    with pytest.raises(IcpError, match=re.escape(fault)):
        parse_config(f"version: 1\n{section}".encode(), "job")


def test_a_yaml_provider_refuses_a_key_that_its_transform_lacks():
    with pytest.raises(IcpError, match="methd is not an option of PredictIntervals"):
        yaml_providers.Predict(calibrator="model.icp", methd="ticp")


def test_numpys_numbers_are_read_rightly_or_refused():
    assert parse_duration(np.int32(86_400)) == parse_duration("1d")
    with pytest.raises(IcpError, match="is not a duration"):
        parse_duration(np.timedelta64(1, "h"))
    for alpha in (np.array(0.1), 10**400):
        with pytest.raises(IcpError, match="alpha must be a number"):
            AdaptiveOptions(alpha=alpha)
