"""The two ways in which the product fails on purpose."""


class InputError(ValueError):
    """The request cannot be served as given. The message names the cause."""


class SolverError(RuntimeError):
    """A valid request failed numerically, for example because training diverged."""
