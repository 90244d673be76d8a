"""The options of comparing the methods."""

from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator

from icp_transforms.options.adapt import BacktestOptions
from icp_transforms.options.base import Options, option
from icp_transforms.options.columns import LabelColumn, PredictionColumn
from icp_transforms.options.fit import FitOptions, Grouping, Hints
from icp_transforms.options.kinds import Count, Proportion, Several, listed
from icp_transforms.options.reading import InputFiles

_Methods = Annotated[
    tuple[Literal["marginal", "sicp", "ticp", "sccp"], ...], BeforeValidator(listed), Several()
]


def _drawable(path: str) -> str:
    if not path.lower().endswith((".png", ".svg", ".pdf")):
        raise ValueError("must end in .png, .svg or .pdf")
    return path


class SplitOptions(Options, title="comparison"):
    methods: _Methods | None = option(None, "those to compare (default: all)")
    repeats: Count = option(10, "the number of random splits", "N")
    test_fraction: Proportion = option(0.4, "the share of rows held out in each", "F")


class EvaluateJob(
    BacktestOptions,
    Hints,
    FitOptions,
    Grouping,
    SplitOptions,
    LabelColumn,
    PredictionColumn,
    InputFiles,
):
    """The flags of `icp evaluate`."""

    output: str | None = option(None, "also write the figures as JSON", "PATH")
    figure: Annotated[str, AfterValidator(_drawable)] | None = option(
        None, "draw the first split: .png, .svg or .pdf", "PATH"
    )
    by: str | None = option(None, "break the figures down by this column", "COLUMN")
