"""The names of the columns that are read, and of those that are added."""

from icp_transforms.options.base import Options, option

TIMESTAMP = option("timestamp", "the column of event times", "COLUMN")


class PredictionColumn(Options, title="columns"):
    prediction: str = option("prediction", "the column of the model's predictions", "COLUMN")


class LabelColumn(Options, title="columns"):
    label: str = option("label", "the column of true outcomes", "COLUMN")


class TimeColumn(Options, title="columns"):
    timestamp: str = TIMESTAMP


class IdColumn(Options, title="columns"):
    id: str = option("id", "the column that joins a label to its event", "COLUMN")


class AddedColumns(Options, title="columns"):
    prefix: str = option("", "stands before the name of each column that scoring adds", "TEXT")
