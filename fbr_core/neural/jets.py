"""Forward-mode derivatives: a value u carried with u_z and u_tau - u_zz, all that the operator needs."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, slots=True)
class Jet:
    """Each part is a NumPy array, a tensor or a number. With time held fixed, `heat` is -u_zz."""

    value: Any
    slope: Any = 0.0
    heat: Any = 0.0

    def parts(self) -> tuple[Any, Any, Any]:
        return self.value, self.slope, self.heat

    def __add__(self, other: "Jet") -> "Jet":
        return Jet(self.value + other.value, self.slope + other.slope, self.heat + other.heat)

    def __mul__(self, other: "Jet") -> "Jet":
        return Jet(
            self.value * other.value,
            self.value * other.slope + self.slope * other.value,
            self.value * other.heat + self.heat * other.value - 2 * self.slope * other.slope,
        )

    def scaled(self, factor: Any, shift: float = 0.0) -> "Jet":
        """factor * u + shift, for a factor that is locally constant."""
        return Jet(factor * self.value + shift, factor * self.slope, factor * self.heat)

    def through(self, value: Any, first: Any, second: Any) -> "Jet":
        """phi(u), given phi and its first two derivatives at u."""
        return Jet(value, first * self.slope, first * self.heat - second * self.slope * self.slope)

    def power(self, exponent: float) -> "Jet":
        """u^exponent, for u > 0."""
        value = self.value**exponent
        first = exponent * value / self.value
        return self.through(value, first, (exponent - 1) * first / self.value)
