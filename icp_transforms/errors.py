"""What this package raises and warns about."""


class IcpError(ValueError):
    """Bad input or configuration. The message names the cause and, if there is one, the remedy.

    Examples:
        >>> from icp_transforms import Calibrator
        >>> try:
        ...     Calibrator.fit([1, 2], [1, 2], alpha=10)
        ... except IcpError as error:
        ...     print(error)
        alpha must be a number strictly between 0 and 1, not 10.
    """


class CalibratorFileError(IcpError):
    """A calibrator file is missing, damaged or from a newer release.

    Examples:
        >>> from icp_transforms import Calibrator
        >>> try:
        ...     Calibrator.load("absent.icp")
        ... except CalibratorFileError as error:
        ...     print(error)
        Cannot read the calibrator absent.icp: No such file or directory.
    """


class InfiniteIntervalWarning(UserWarning):
    """Some levels hold too few calibration rows for a finite interval at the alpha asked for.

    Examples:
        To treat it as an error:

        >>> import warnings
        >>> from icp_transforms import Calibrator
        >>> with warnings.catch_warnings(action="error", category=InfiniteIntervalWarning):
        ...     Calibrator.fit([1, 2, 3], [1, 2, 3])  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        icp_transforms.errors.InfiniteIntervalWarning: 1 of 1 levels give infinite intervals...
    """


class HarmfulFitWarning(UserWarning):
    """On held-out rows, the calibrated predictions are clearly worse than the model's own.

    The intervals still cover as promised. The message names the setting that mends it.

    Examples:
        To treat it as an error:

        >>> import warnings
        >>> from icp_transforms import Calibrator
        >>> with warnings.catch_warnings(action="error", category=HarmfulFitWarning):
        ...     Calibrator.fit(range(1000), range(1000))  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        icp_transforms.errors.HarmfulFitWarning: On held-out rows, calibration raises...
    """


class OutOfRangeWarning(UserWarning):
    """Many predictions lie outside the range that the calibrator was fitted on.

    They get the first or the last level's interval, which may be far from their labels.

    Examples:
        To treat it as an error:

        >>> import warnings
        >>> from icp_transforms import Calibrator
        >>> calibrator = Calibrator.fit(range(1000), range(1000))
        >>> with warnings.catch_warnings(action="error", category=OutOfRangeWarning):
        ...     calibrator.predict([5000] * 100)  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        icp_transforms.errors.OutOfRangeWarning: ...
    """


class RejectedRowsWarning(UserWarning):
    """A `CoverageMonitor` has set rows aside. Its `rejected` holds each, with the reason.

    Examples:
        To treat it as an error:

        >>> import warnings
        >>> from icp_transforms import Calibrator, CoverageMonitor
        >>> monitor = CoverageMonitor(Calibrator.fit(range(200), range(200)), window="1d")
        >>> with warnings.catch_warnings(action="error", category=RejectedRowsWarning):
        ...     monitor.update([{"timestamp": "soon", "prediction": 1}])  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        icp_transforms.errors.RejectedRowsWarning: Set aside 1 row...
    """
