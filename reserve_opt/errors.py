"""The errors and the warnings that the package raises on purpose."""


class InputError(ValueError):
    """Input that cannot be used. The message gives the rule, the value and the remedy.

    It is a `ValueError`. On the command line it is printed as one line, with the exit status 2.

    Examples:
        >>> import reserve_opt as ro
        >>> try:
        ...     ro.SimulatedAnnealing(chains=0)
        ... except ro.InputError as error:
        ...     print(error)
        chains = 0 is not allowed: it must be greater than or equal to 1.
    """


class ClusterError(RuntimeError):
    """The Dask cluster was lost in the middle of a study.

    It is a `RuntimeError`. The finished work is saved, so `resume` can go on, here or on a cluster.

    Examples:
        >>> import reserve_opt as ro
        >>> try:
        ...     result = ro.run_study("problems/cluster-sizes.toml", out="night", tracking=False)
        ... except ro.ClusterError:
        ...     result = ro.resume("night")
        >>> result.status
        'complete'
    """


class AccuracyWarning(UserWarning):
    """A result that should be read with care, as when a search was cut short or a grid is coarse.

    It is a `UserWarning`. The same sentences are kept in `Result.warnings`.

    Examples:
        A script can make sure that no doubtful number goes unnoticed:

        >>> import reserve_opt as ro
        >>> import warnings
        >>> model = ro.TwoSexModel(sex_ratio=0.25, female_mortality=0.03, male_mortality=0.03)
        >>> with warnings.catch_warnings(action="error", category=ro.AccuracyWarning):
        ...     ro.solve(ro.ClusterSizes(model), max_evaluations=10)
        Traceback (most recent call last):
        reserve_opt.errors.AccuracyWarning: The search was stopped early, after 10 evaluations, ...
    """


class EarlyWarning(AccuracyWarning):
    """A warning that is given before a search starts, and is also kept in its result."""
