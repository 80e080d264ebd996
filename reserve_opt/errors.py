"""The one error and the one warning that the package raises on purpose."""


class InputError(ValueError):
    """Input that cannot be used. The message gives the rule, the value and the remedy."""


class AccuracyWarning(UserWarning):
    """A result that should be read with care."""
