"""The warnings of estimates."""


class GradientWarning(UserWarning):
    """The gradient of an estimate may be wrong, or is NaN. The message says why, and what to do.

    >>> issubclass(montecarlo.GradientWarning, UserWarning)
    True
    """


class ErrorBarWarning(UserWarning):
    """The error bar of an estimate cannot be trusted. The message says why, and what to do.

    >>> issubclass(montecarlo.ErrorBarWarning, UserWarning)
    True
    """
