"""Forward-mode derivatives: a value u carried with its slope and `pde`, which is all that the HJB operator needs.

`pde` is the PDE's operator on u without its discount: with one state z, it is u_tau - u_zz. With several sources of
risk, the slope has a row for each, and the second derivatives along all of them are summed into `pde`.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np


class Carry(Enum):
    """Which derivatives a jet carries."""

    VALUE = auto()
    SLOPE = auto()  # along one line, with time held fixed
    CURVATURE = auto()  # the same, and `pde` is minus the second derivative along that line
    TIME = auto()  # no slope; `pde` is minus the time derivative
    GRADIENT = auto()  # a slope along each state; `pde` means nothing
    MOTION = auto()  # a slope along each source of risk; `pde` is minus the time derivative and the generator

    @property
    def along_a_line(self) -> bool:
        return self in (Carry.VALUE, Carry.SLOPE, Carry.CURVATURE, Carry.TIME)

    @property
    def streams(self) -> slice:
        """Those that a network has to pass on."""
        return slice({Carry.VALUE: 1, Carry.SLOPE: 2}.get(self))


def dot(first: Any, second: Any) -> Any:
    """Of two slopes. One that is kept in another form than an array knows how to do this itself."""
    if hasattr(first, "paired_with"):
        return first.paired_with(second)
    product = first * second
    return product.sum(0) if getattr(product, "ndim", 0) > 1 else product


@dataclass(frozen=True, slots=True)
class Jet:
    """Each part is a NumPy array, a tensor or a number. An operand that is no jet counts as locally constant."""

    value: Any
    slope: Any = 0.0
    pde: Any = 0.0

    __array_ufunc__ = None  # so that array * jet is a jet

    @classmethod
    def from_streams(cls, streams: Any) -> "Jet":
        """From an array or tensor [streams, points]."""
        return cls(*streams) if len(streams) <= 3 else cls(streams[0], streams[1:-1], streams[-1])

    def parts(self) -> tuple[Any, Any, Any]:
        return self.value, self.slope, self.pde

    def __add__(self, other: Any) -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.slope, self.pde)
        return Jet(self.value + other.value, self.slope + other.slope, self.pde + other.pde)

    def __mul__(self, other: Any) -> "Jet":
        if not isinstance(other, Jet):
            return Jet(other * self.value, other * self.slope, other * self.pde)
        return Jet(
            self.value * other.value,
            self.value * other.slope + self.slope * other.value,
            self.value * other.pde + self.pde * other.value - 2 * dot(self.slope, other.slope),
        )

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Jet":
        return Jet(-self.value, -self.slope, -self.pde)

    def __sub__(self, other: Any) -> "Jet":
        return self + -other

    def __rsub__(self, other: Any) -> "Jet":
        return -self + other

    def __truediv__(self, other: Any) -> "Jet":
        return self * (other**-1.0 if isinstance(other, Jet) else 1 / other)

    def __rtruediv__(self, other: Any) -> "Jet":
        return self**-1.0 * other

    def __pow__(self, exponent: float) -> "Jet":
        """For u > 0, unless it is the square."""
        if exponent == 2:
            return self * self
        value = self.value**exponent
        first = exponent * value / self.value
        return self.through(value, first, (exponent - 1) * first / self.value)

    def through(self, value: Any, first: Any, second: Any) -> "Jet":
        """phi(u), given phi and its first two derivatives at u."""
        return Jet(value, first * self.slope, first * self.pde - second * dot(self.slope, self.slope))


def sqrt(u: Jet) -> Jet:
    return u**0.5


def asinh(u: Jet) -> Jet:
    """For an input with long tails, which would otherwise saturate the network."""
    first = (1 + u.value**2) ** -0.5
    return u.through(np.arcsinh(u.value), first, -u.value * first**3)
