"""Seeded problems that draw from every key at once, each checked in ways that share nothing with the grid's domain.

A mix is written twice: as drawn, and with its state rescaled, shifted or logged, time in other units, its dates listed,
and an idle event or state added. Both must give one value, which simulated paths must earn. A new key joins `_PARTS`.
"""

import math
import warnings
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np

import fbr_core
from tests.awkward import claimed_error

# Beside its sampling error, a simulation may miss by this share of the value for its steps.
STEP_BIAS = 0.015


@dataclass
class Spelling:
    """The stock is S = scale * x + shift, or exp(x). A year is `unit` long."""

    scale: float = 1.0
    shift: float = 0.0
    logged: bool = False
    unit: float = 1.0
    listed: bool = False

    def x(self, stock):
        if isinstance(stock, str):
            return f"log({stock})" if self.logged else f"(({stock}) - ({self.shift})) / {self.scale}"
        return math.log(stock) if self.logged else (stock - self.shift) / self.scale

    def state(self, growth, volatility):
        growth, volatility = f"({growth}) / {self.unit}", f"({volatility}) / {self.unit**0.5}"
        if self.logged:
            return {"start": self.x(100.0), "drift": f"{growth} - ({volatility})^2 / 2", "volatility": volatility}
        own = {"drift": f"{growth} * S / {self.scale}", "volatility": f"{volatility} * S / {self.scale}"}
        return own | {"start": self.x(100.0), "above": self.x(0.0)}


class Mix:
    """The same seed gives the same problem in any spelling."""

    def __init__(self, seed, spelling, parts, perpetual=False):
        self.random, self.spelling, self.perpetual = np.random.default_rng(seed), spelling, perpetual
        self.u = self.random.uniform
        self.T = float(self.random.choice([0.25, 0.7, 1, 2.5]))
        self.count = int(self.random.choice([3, 6, 12]))
        self.rate, self.growth, self.volatility = "r", f"rate - {self.u(0, 0.06):.3f}", "sigma"
        stock = "exp(x)" if spelling.logged else f"{spelling.scale} * x + {spelling.shift}"
        groups = ("states", "events", "barriers", "curves", "controls", "jumps", "actions")
        self.keys = {group: {} for group in groups} | {"definitions": {"S": stock}}
        self.keys["constants"] = {"r": self.u(0.01, 0.08), "sigma": self.u(0.12, 0.45), "K": self.u(85, 115)}
        self.reward, self.asked = "0", {}
        self.money()
        self.names = [part.__name__ for part in parts if self.u() < _RARE.get(part, 2.4 / len(parts))]
        for name in self.names:
            getattr(self, name)()
        self.keys["definitions"]["rate"] = self.rate
        self.keys["states"]["x"] = spelling.state(self.growth, self.volatility)
        self.keys |= {"T": self.T * spelling.unit, "discount": f"rate / {spelling.unit}"}
        self.keys["reward"] = f"({self.reward}) / {spelling.unit}"
        self.asked["x"] = spelling.x(self.u(88, 114))
        self.time = float(self.random.choice([0, 0, self.u(0, 0.9), 1 / self.count])) * self.T * spelling.unit
        if perpetual:
            self.keys["T"], self.time = math.inf, 0.0

    def pick(self, *options):
        return options[self.random.integers(len(options))]

    def even_dates(self):
        """As a rule; or as a list that is rounded in another way."""
        if self.spelling.listed:
            return [self.T * self.spelling.unit * (step / self.count) for step in range(1, self.count + 1)]
        return {"every": self.T / self.count}

    def some_dates(self, count):
        return (np.sort(self.u(0.03, 1.15, count)) * self.T * self.spelling.unit).tolist()

    def money(self):
        put, call = "max(K - S, 0)", "max(S - K, 0)"
        payoff = self.pick(put, put, call, "abs(S - K)", f"min({call}, 30)", "10 * sqrt(S)")
        style = self.pick("any", "any", "dates", "dates", "later", "never")
        if self.perpetual:  # The stock must grow more slowly than money is discounted, whatever moves it.
            self.rate, self.growth, style = "r + 0.25", f"{self.u(-0.04, 0.02):.3f}", "any"
        self.keys["terminal" if style == "never" else "payoff"] = payoff
        if style in ("dates", "later"):
            later = {"from": self.T * self.spelling.unit / 3}
            self.keys["exercise"] = self.even_dates() if style == "dates" else later

    def on_the_dates(self, low, high, shape):
        """A curve whose places are the even dates, rounded in yet another way."""
        places = [self.T * self.spelling.unit * step / self.count for step in range(self.count)]
        return {"at": places, "values": self.u(low, high, len(places)).tolist(), "shape": shape}

    def curve(self):
        self.keys["curves"]["forward"] = self.on_the_dates(0, 0.1, self.pick("steps", "lines"))
        self.rate = "forward(t)"

    def ladder(self):
        """What is paid on a date steps on that very date."""
        self.keys["curves"]["rung"] = self.on_the_dates(0, 4, "steps")
        if "payoff" in self.keys and self.u() < 0.5:
            self.keys["payoff"] += " + rung(t)"
        else:
            self.keys["events"]["ladder"] = {"at": self.even_dates(), "pay": "rung(t) / 4"}

    def dividends(self):
        new = self.spelling.x(self.pick("max(S - D, S / 2)", "S * (1 - D / 40)"))
        self.keys["events"]["dividend"] = {"at": self.some_dates(3), "with": {"D": self.u(1, 5, 3).tolist()}}
        self.keys["events"]["dividend"]["set"] = {"x": new}

    def coupons(self):
        self.keys["events"]["coupon"] = {"at": self.even_dates(), "pay": self.pick(0.4, "0.05 * max(S - 100, 0)")}

    def leap(self):
        """What is paid later may bend where the stock lands, which no path would reach by itself."""
        factor, (first, second) = self.pick(0.05, 0.2, 0.6, 2.5, 12), self.some_dates(2)
        self.keys["events"]["leap"] = {"at": first, "set": {"x": self.spelling.x(f"S * {factor}")}}
        self.keys["events"]["bonus"] = {"at": second, "pay": self.pick(0, f"min(abs(S / {factor} - 100), 30)")}

    def barrier(self):
        side, level = self.pick(("low", self.u(55, 85)), ("high", self.u(120, 170)))
        self.keys["barriers"]["x"] = {side: self.spelling.x(level), "pay": self.pick(0, 3, 25)}

    def income(self):
        self.reward += f" + {self.u(0.01, 0.05):.3f} * {self.pick('S', 'max(S - 100, 0)', 'sqrt(100 * S)')}"

    def skew(self):
        self.volatility += " * (1 + 0.3 * tanh((100 - S) / 40))"

    def effort(self):
        self.keys["controls"]["push"] = self.pick({"between": [-0.1, 0.1]}, {"values": [-0.05, 0, 0.05]})
        self.growth, self.reward = f"{self.growth} + push", f"{self.reward} - 300 * push^2"

    def floor(self):
        """What is paid is for each unit of x by which it is pushed, so a logged x would be another problem."""
        pay = self.pick(0, -0.5, 0.3) * self.spelling.scale
        self.keys["barriers"]["x"] = {"low": self.spelling.x(self.u(60, 86)), "reflect": True, "pay": pay}

    def factor(self):
        """A second continuous state."""
        speed, noise = self.u(0.5, 3) / self.spelling.unit, self.u(0.3, 1) / self.spelling.unit**0.5
        self.keys["states"]["y"] = {"start": 0, "drift": f"-{speed} * y", "volatility": noise}
        self.keys["correlation"], self.asked["y"] = self.u(-0.7, 0.7), self.u(-0.3, 0.3)
        self.growth = f"{self.growth} + 0.03 * tanh(y)"

    def crash(self):
        draw = self.pick(
            {"normal": [-0.2, 0.15]}, {"uniform": [-0.3, 0.2]}, {"values": [-0.5, 0.1], "chances": [0.3, 0.7]}
        )
        jump = {"rate": self.u(0.1, 1.5) / self.spelling.unit, "draw": {"J": draw}}
        self.keys["jumps"]["crash"] = jump | {"set": {"x": self.spelling.x("S * exp(J)")}}

    def default(self):
        jump = {"rate": self.u(0.02, 0.3) / self.spelling.unit, "pay": 4, "end": True}
        self.keys["jumps"]["default"] = jump | self.pick({}, {"when": "S < 95"})

    def regimes(self):
        self.keys["states"]["regime"] = {"start": "calm", "values": ["calm", "storm"]}
        rate = f"if(regime == calm, {self.u(0.3, 2)}, {self.u(0.5, 8)}) / {self.spelling.unit}"
        self.keys["jumps"]["weather"] = {"rate": rate, "set": {"regime": "1 - regime"}}
        self.volatility, self.asked["regime"] = f"{self.volatility} * (1 + 0.6 * regime)", self.pick("calm", "storm")

    def rights(self):
        self.keys["states"]["left"] = {"start": 2, "values": {"from": 0, "to": 2}}
        self.keys["actions"]["take"] = {"at": self.even_dates(), "pay": "(S - 100) / 2", "set": {"left": "left - 1"}}

    def autocall(self):
        self.keys["events"]["autocall"] = {"at": self.even_dates(), "when": "S >= 125", "pay": 20, "end": True}

    def opponent(self):
        action = {"by": "opponent", "pay": "12 + abs(S - K) + 10 * sqrt(S)" if self.u() < 0.3 else "6 + abs(S - K)"}
        self.keys["actions"]["call"] = action | {"at": self.even_dates(), "end": True}

    def knock_in(self):
        self.keys["states"]["hit"] = {"start": 0, "values": [0, 1]}
        self.keys["barriers"]["x"] = {"low": self.spelling.x(self.u(70, 86)), "when": "hit == 0", "set": {"hit": 1}}
        self.reward += " + 8 * hit"

    def impulse(self):
        move = {"set": {"x": self.spelling.x("S * size")}, "choose": {"size": {"values": [0.8, 1.2]}}}
        self.keys["actions"]["move"] = move | {"at": self.some_dates(2), "pay": "-1 - 0.15 * S"}

    def switching(self):
        self.keys["states"]["on"] = {"start": 0, "values": [0, 1]}
        self.keys["actions"]["switch"] = {"pay": -self.u(0.2, 3), "set": {"on": "1 - on"}}
        self.reward, self.asked["on"] = f"{self.reward} + on * 0.5 * (min(S, 160) - 100)", self.pick(0, 1)

    def reset(self):
        """An impulse at any time."""
        self.keys["actions"]["reset"] = {"pay": "-3 - 1.1 * abs(S - 100)", "set": {"x": self.spelling.x(100.0)}}
        self.reward += " - 0.02 * min((S - 100)^2, 2500)"

    def recall(self):
        self.keys["actions"]["recall"] = {"by": "opponent", "pay": "4 + abs(S - K)", "end": True}
        self.keys["actions"]["recall"]["pay"] += " + 10 * sqrt(S)" * ("sqrt" in str(self.keys.get("payoff")))


_PARTS = [
    *(Mix.curve, Mix.ladder, Mix.dividends, Mix.coupons, Mix.leap),
    *(Mix.barrier, Mix.income, Mix.skew, Mix.effort, Mix.factor),
]
_TRANSITIONS = [
    *(Mix.crash, Mix.default, Mix.regimes, Mix.rights, Mix.autocall, Mix.opponent, Mix.knock_in, Mix.impulse),
    *(Mix.floor, Mix.switching, Mix.reset, Mix.recall),
]
_ON_DATES = {
    *(Mix.curve, Mix.ladder, Mix.dividends, Mix.coupons, Mix.leap),
    *(Mix.rights, Mix.autocall, Mix.opponent, Mix.impulse),
}
# The chances of the parts that take longest, and of having no last date.
_RARE, PERPETUAL = {Mix.factor: 0.03, Mix.effort: 0.12}, 0.1


def dated_mix(index):
    """One that a network takes: every choice is on dates, and it has some transition."""
    parts = [Mix.curve, Mix.dividends, Mix.coupons, Mix.crash, Mix.default, Mix.regimes]
    parts += [Mix.rights, Mix.autocall, Mix.impulse]
    for attempt in count():
        mix = Mix([37, index, attempt], Spelling(), parts)
        if mix.count < 12 and any(part.__name__ in mix.names for part in _TRANSITIONS):
            dates = {"exercise": mix.even_dates()} if "payoff" in mix.keys else {}
            return fbr_core.Problem(kind="stopping", **mix.keys | dates)


def spellings(index, transitions):
    """The mix as drawn, and written another way."""
    parts, random = _PARTS + _TRANSITIONS * transitions, np.random.default_rng([35, index])
    scale, shift, unit = 10 ** random.uniform(-2, 2), random.choice([0.0, 40.0]), random.choice([1.0, 0.5, 7.0])
    is_logged, perpetual = random.random() < 0.4, random.random() < PERPETUAL
    parts, seed = [one for one in parts if not (perpetual and one in _ON_DATES)], [34, transitions, index]
    first = Mix(seed, Spelling(), parts, perpetual)
    other = Spelling(scale, float(shift), is_logged and "floor" not in first.names, float(unit), listed=True)
    second = Mix(seed, other, parts, perpetual)
    if random.random() < 0.5 and not perpetual:
        second.keys["events"]["idle"] = {"at": second.keys["T"] * random.uniform(0.1, 0.9), "set": {"x": "x"}}
    elif transitions:
        second.keys["states"]["idle"] = {"start": 1, "values": [0, 1]}
    return first, second


class Verdict(NamedTuple):
    """`fault` says what is wrong in silence, or is None."""

    index: int
    parts: list[str]
    warned: bool
    gap: float
    fault: str | None


def _answer(mix, **settings):
    """The solution, the value, and the error that it admits to."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = fbr_core.solve(fbr_core.Problem(kind="stopping", **mix.keys), settings=settings)
        value = float(solution.evaluate(mix.time, mix.asked).value)
    return solution, value, claimed_error(caught)


def judge(index, transitions=False, paths=1500):
    first, second = spellings(index, transitions)
    (solution, value, claimed), (_, other, also_claimed) = _answer(first), _answer(second)
    # A value that is next to nothing is measured against the sums that are at stake.
    size, admitted = max(abs(value), 0.5), sum(one or 1e-4 for one in (claimed, also_claimed))
    gap = abs(value - other) / size
    fault = f"{value:.8g}, but {other:.8g} when written another way" if gap > admitted else None
    with warnings.catch_warnings(action="ignore"):
        if solution.system.count == 1 and not (first.time or first.keys["controls"] or first.keys["jumps"]):
            row = fbr_core.solve_cases(solution.problem, {"x": [first.asked["x"]]}, tolerance=1e-4).iloc[0]
            if not row.message and abs(row.value - value) / size > admitted:
                fault = f"{value:.8g}, but {row.value:.8g} in a book"
        # A few paths can miss a rare sum, and so understate their own error. Many more have the last word.
        for count_of_paths in (paths, 16 * paths):
            found = fbr_core.simulate(solution, paths=count_of_paths, seed=index, time=first.time, state=first.asked)
            earned = np.bincount(found.path, found.discounted_cash)
            if abs(earned.mean() - value) <= 4.5 * earned.std() / len(earned) ** 0.5 + (STEP_BIAS + admitted) * size:
                break
        else:
            fault = f"{value:.8g}, but paths earn {earned.mean():.5g}"
    return Verdict(index, first.names + ["T: inf"] * first.perpetual, bool(claimed), gap, fault)
