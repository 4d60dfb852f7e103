"""The ways in which the product fails, or warns, on purpose."""


class InputError(ValueError):
    """The request cannot be served as given. The message names the cause."""


class SolverError(RuntimeError):
    """A valid request failed numerically, for example because training diverged."""


class AccuracyWarning(RuntimeWarning):
    """An answer is given, but part of it is less accurate than documented."""


class ShortOfMemoryError(InputError):
    """The request needs more memory than is free now. The same request may work a moment later."""
