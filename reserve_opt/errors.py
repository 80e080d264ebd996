"""The errors and the one warning that the package raises on purpose."""


class InputError(ValueError):
    """Input that cannot be used. The message gives the rule, the value and the remedy."""


class ClusterError(RuntimeError):
    """The Dask cluster was lost. The study can be resumed."""


class AccuracyWarning(UserWarning):
    """A result that should be read with care."""
