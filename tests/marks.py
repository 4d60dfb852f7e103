import pytest


def first_in_ci(count, cases):
    """The other cases repeat a check on more problems, for which CI has no time. `make test-thorough` runs them."""
    marks = [pytest.mark.slow, pytest.mark.thorough]
    return [
        one if i < count else pytest.param(*(one if isinstance(one, tuple) else [one]), marks=marks)
        for i, one in enumerate(cases)
    ]
