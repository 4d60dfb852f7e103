"""Forward-mode derivatives: a value u carried with u_z and u_tau - u_zz, all that the operator needs.

With several sources of risk, the slope has a row for each, and the second derivatives along all of them are summed.
"""

from dataclasses import dataclass
from typing import Any


def _dot(first: Any, second: Any) -> Any:
    product = first * second
    return product.sum(0) if getattr(product, "ndim", 0) > 1 else product


@dataclass(frozen=True, slots=True)
class Jet:
    """Each part is a NumPy array, a tensor or a number. With time held fixed, `heat` is -u_zz."""

    value: Any
    slope: Any = 0.0
    heat: Any = 0.0

    @classmethod
    def from_streams(cls, streams: Any) -> "Jet":
        """From an array or tensor [streams, points]."""
        return cls(*streams) if len(streams) <= 3 else cls(streams[0], streams[1:-1], streams[-1])

    def parts(self) -> tuple[Any, Any, Any]:
        return self.value, self.slope, self.heat

    def __add__(self, other: "Jet") -> "Jet":
        return Jet(self.value + other.value, self.slope + other.slope, self.heat + other.heat)

    def __mul__(self, other: "Jet") -> "Jet":
        return Jet(
            self.value * other.value,
            self.value * other.slope + self.slope * other.value,
            self.value * other.heat + self.heat * other.value - 2 * _dot(self.slope, other.slope),
        )

    def scaled(self, factor: Any, shift: float = 0.0) -> "Jet":
        """factor * u + shift, for a factor that is locally constant."""
        return Jet(factor * self.value + shift, factor * self.slope, factor * self.heat)

    def through(self, value: Any, first: Any, second: Any) -> "Jet":
        """phi(u), given phi and its first two derivatives at u."""
        return Jet(value, first * self.slope, first * self.heat - second * _dot(self.slope, self.slope))

    def power(self, exponent: float) -> "Jet":
        """u^exponent, for u > 0."""
        value = self.value**exponent
        first = exponent * value / self.value
        return self.through(value, first, (exponent - 1) * first / self.value)
