"""The warnings of estimates."""


class GradientWarning(UserWarning):
    """The gradient of an estimate leaves out a jump, at the line that the warning names.

    >>> issubclass(montecarlo.GradientWarning, UserWarning)
    True
    """


class ErrorBarWarning(UserWarning):
    """The error bar of an estimate cannot be trusted. The message says why, and what to do.

    >>> issubclass(montecarlo.ErrorBarWarning, UserWarning)
    True
    """
