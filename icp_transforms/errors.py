"""What this package raises and warns about."""


class IcpError(ValueError):
    """Bad input or configuration. The message names the cause and, if there is one, the remedy."""


class CalibratorFileError(IcpError):
    """A calibrator file is missing, damaged or from a newer release."""


class InfiniteIntervalWarning(UserWarning):
    """Some levels hold too few calibration rows for a finite interval at the alpha asked for."""
