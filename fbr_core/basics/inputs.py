"""Numbers as people pass them: from Python, NumPy, pandas or torch."""

import datetime

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.basics.errors import InputError

# A value this far past an end of a range, relative to the range's size, is that end. Single precision is so coarse.
ROUNDING = 2e-7

_TIMES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)


def _plain(value: object) -> object:
    """Without torch and without masks. Torch is known by its methods, so that it need not be imported."""
    if hasattr(value, "detach"):
        tensor = value.detach().cpu()
        return (tensor.double() if tensor.is_floating_point() else tensor).numpy()
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError("some of its values are masked")
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {float, int}:
        return [_plain(item) for item in value]
    if isinstance(value, bool | np.bool_):
        raise ValueError("it holds true or false")
    return value


def as_numbers(value: object, name: str) -> Array:
    """Raises `InputError`, with `name`, for anything that a cast to float would misread."""
    try:
        array = np.asarray(_plain(value))
        items = array.ravel() if array.dtype == object else ()
        if array.dtype.kind in "mM" or any(isinstance(item, _TIMES) for item in items):
            raise ValueError("it holds dates or durations; give years from now, as in days / 365.25")
        if array.dtype.kind in "bc" or any(isinstance(item, bool | np.bool_ | complex) for item in items):
            raise ValueError("it holds complex numbers, or true and false")
        if any(item is None for item in items):
            raise ValueError("a value is missing")
        return np.asarray(array, dtype=float)
    except (TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise InputError(f"{name} must be a number or an array of numbers: {str(error)[:200]}") from None


def as_number(value: object, name: str) -> float:
    array = as_numbers(value, name)
    if array.size != 1:
        raise InputError(f"{name} must be one number, got {array.size}")
    return float(array.item())


def as_count(value: object, name: str, low: int, high: int) -> int:
    exact = isinstance(value, int | np.integer) and not isinstance(value, bool | np.timedelta64)
    number = int(str(value)) if exact else as_number(value, name)
    if not low <= number <= high or number % 1:
        raise InputError(f"{name} must be a whole number from {low} to {high}, got {number}")
    return int(number)


def usual_floating_point() -> np.errstate:
    """A context or decorator. Underflow is part of the arithmetic here, whatever the caller told NumPy."""
    return np.errstate(under="ignore", over="warn", divide="warn", invalid="warn")


def as_flag(value: object, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, got {value!r:.40}")
    return bool(value)
