"""The options of scoring files."""

from icp_transforms.options.adapt import ReplayOptions
from icp_transforms.options.base import REQUIRED, option
from icp_transforms.options.intervals import CalibratorFile, PredictArguments
from icp_transforms.options.reading import InputFiles


class ScoreJob(ReplayOptions, PredictArguments, InputFiles, CalibratorFile):
    """The flags of `icp score`, and the keys of a config's `score`."""

    output: str = option(
        REQUIRED,
        "a .csv, .jsonl or .parquet file, written in input order, or a folder for shards",
        "PATH",
    )
    escape_formulas: bool = option(
        False, "in CSV output, put ' before text that a spreadsheet would run as a formula"
    )
    infer_types: bool = option(
        False, "give a CSV file's other columns a type, where no cell loses by it"
    )
