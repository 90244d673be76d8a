"""The options of a fit."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, StringConstraints, model_validator

from icp_transforms.options.base import REQUIRED, Options, option
from icp_transforms.options.columns import LabelColumn, PredictionColumn
from icp_transforms.options.kinds import OneOrMore, Proportion, Seed, Several, whole_number
from icp_transforms.options.reading import InputFiles


def _named(columns: tuple[str, ...]) -> tuple[str, ...]:
    if not all(columns):
        raise ValueError("takes a column name or a list of them, and none may be empty")
    return columns


class FitOptions(Options, title="fit"):
    """A calibrator file stores these, in this order."""

    alpha: Proportion = option(
        0.1, "the miss rate that sizes the levels and is the default when scoring", "A"
    )
    min_level_size: Annotated[int | str, whole_number(1, word="auto")] = option(
        "auto", "pool levels until each has N fitting rows; 1 is the plain isotonic fit", "N"
    )
    seed: Seed = option(0, "chooses the random split of the rows", "N")
    center: Literal["step", "smooth", "model", "auto"] = option(
        "step",
        "centre intervals on the level's value, on a smooth curve, or on the model's prediction "
        "shifted by level; auto chooses, and sizes the levels too",
    )
    fit_fraction: Proportion | None = option(
        None, "the share of rows that fit the levels; the rest size the intervals", "F"
    )
    max_bytes: Annotated[int, whole_number(10_000, 1_000_000_000)] = option(
        32_000_000, "the calibrator's size limit", "N"
    )


class Grouping(Options, title="fit"):
    group_by: Annotated[OneOrMore, AfterValidator(_named)] = option(
        (), "fit one calibrator for each value of these columns", "COLUMN"
    )
    series: Annotated[OneOrMore, AfterValidator(_named)] = option(
        (), "put each series, named by these columns, in its own units, and pool them", "COLUMN"
    )


class Hints(Options, title="narrower intervals"):
    """Columns in which the user's own models say how wide a row's interval should be."""

    scale: Annotated[str, StringConstraints(min_length=1)] | None = option(
        None, "each row's difficulty, above zero; its interval is in proportion", "COLUMN"
    )
    band: Annotated[tuple[str, str], AfterValidator(_named), Several(2)] | None = option(
        None, "the columns of two quantile models, which the fit widens or narrows", ("LOW", "HIGH")
    )


class FitArguments(Hints, FitOptions, Grouping, LabelColumn, PredictionColumn):
    """Those of `FitCalibrator`."""

    @model_validator(mode="after")
    def _one_hint(self) -> Self:
        if self.scale and self.band:
            raise ValueError("Give `scale` or `band`, not both. icp evaluate compares them")
        return self


class FitJob(FitArguments, InputFiles):
    """The flags of `icp fit`, and the keys of a config's `fit`."""

    output: str = option(REQUIRED, "the calibrator file", "PATH")
