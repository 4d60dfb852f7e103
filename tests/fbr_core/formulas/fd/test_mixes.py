"""Where features meet: inputs that were once wrong in silence, and generated mixes of every key."""

import warnings

import pytest

import fbr_core
from fbr_core import InputError, Problem, solve
from fbr_core.formulas.language import curves
from fbr_core.formulas.model.outcomes import Outcomes
from fbr_core.formulas.simulation import envelope
from fbr_core.formulas.simulation.simulator import Simulator
from tests.formulas import STOCK, option
from tests.markets import DATA
from tests.mixes import judge

# Each has its right value from a closed form or an independent quadrature, with any time and state to ask about.
RIGHT = {
    "american_on_barrier": (3,),
    "beyond_barrier": ([4.257483, 2], 0, {"S": [110, 125]}),
    "discrete_barrier": (7.8308515,),
    "endless_sure_ruin": (1,),
    "endless_two_barriers_refused": (0.27104427,),
    "event_off_grid_deposits": (-0.16596141, 0, {"X": 40}),
    "event_off_grid_later_time": (100.5, 0.5),
    "event_off_grid_split": (1.7012394, 0, {"S": 50}),
    "far_barrier_rare": (1.0638178,),
    "far_event_rare": (1.143304,),
    "long_T_early_event": (0.79747243,),
    "step_rounding_pay": (20,),
    "step_rounding_payoff": (17.509516,),
    "step_rounding_set": (7.0457982,),
    "steps_on_rule_dates": (12.081497,),
}
SLOW = {
    "clock_barrier_refused": (6.8887286,),
    "control_barrier_slow": (-1.4435879,),
    "endless_warning_too_small": (1,),
    "faint_noise_barrier": (3.940741,),
    "far_barrier_control": (20,),
    "least_ruin": (0.0845345,),
    "limit_that_shrinks": (-43.4662,),
    "liquidation": (1507432.3,),
    "ruin_value": (0.0689512,),
    "two_technologies": (-37.0616,),
}


def read(name):
    return Problem.read(DATA / f"meeting/{name}.yaml")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", [*RIGHT, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)])
def test_the_value_is_right(name):
    right, *asked = (RIGHT | SLOW)[name]
    assert solve(read(name)).evaluate(*asked).value == pytest.approx(right, rel=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fbr_core.AccuracyWarning")
def test_a_control_goes_after_a_far_event():
    assert solve(read("far_event_control")).evaluate().value == pytest.approx(34.448485, rel=0.01)


@pytest.mark.slow
def test_the_curvature_and_the_outlook_of_the_growth_model():
    found = solve(read("curvature_at_steady_state")).evaluate(state={"k": 4.80399})
    assert found.curvatures["k"] == pytest.approx(-0.10126, rel=1e-4)
    assert fbr_core.outlook(solve(read("outlook_prints_nothing")), paths=2).controls["c"][10][0] > 0


def test_a_dividend_after_expiry_has_no_effect():
    found = fbr_core.solve_cases(read("dividend_after_expiry"), {"T": [0.25, 0.75]})
    assert found.value.tolist() == pytest.approx([6.583084, 11.067383], rel=1e-5)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("amount_per_date", "`with"),
        ("curve_calendar_days", "day of the calendar"),
        ("date_as_T", "day of the calendar"),
        ("twin_dates", "twice"),
    ],
)
def test_a_refusal_names_the_cause(name, cause):
    with pytest.raises(InputError, match=cause):
        read(name)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("curve_units", "discount factor"),
        ("rounded_every", "just misses T"),
        ("table_never_reached", "only its edge"),
        ("american_on_barrier", "on or beyond a barrier"),
    ],
)
def test_a_caution_names_the_cause(name, cause):
    assert cause in " ".join(read(name).cautions())


@pytest.mark.parametrize(
    ("index", "transitions"),
    [
        (2, False),
        (2, True),
        *(pytest.param(index, False, marks=pytest.mark.slow) for index in (1, 6, 7, 15, 19)),
        *(pytest.param(index, True, marks=pytest.mark.slow) for index in (4, 5, 7, 9, 10)),
    ],
)
def test_a_generated_mix_is_right_or_says_so(index, transitions):
    assert judge(index, transitions).fault is None


class BlindToEvents(Simulator):
    def meet_events(self, *_):
        pass


# Each has the first mix that finds it, and what to replace in order to put it back.
OLD_FAULTS = {
    "time is compared in floating point": (4, curves, "past_rounding", lambda x: x),
    "an event may leap over a barrier": (16, Outcomes, "of", Outcomes.alone),
    "the domain ignores events": (48, envelope, "Simulator", BlindToEvents),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OLD_FAULTS)
def test_the_mixes_find_an_old_fault_that_is_put_back(name, monkeypatch):
    index, *replacement = OLD_FAULTS[name]
    assert judge(index, paths=400).fault is None
    monkeypatch.setattr(*replacement)
    assert judge(index, paths=400).fault


RECALL = {"recall": {"by": "opponent", "pay": "4 + abs(S - K)", "end": True}}
MIRROR = {"S": {"low": 85, "reflect": True}}
EASILY_MISSED = {
    "a dividend": option("K - S", events={"dividend": {"at": 0.5, "set": {"S": "0.7 * S"}}}),
    "a cap": option("min(max(S - K, 0), 15)", reward=2),
    "a call at a kink": option("max(K - S, 0)", {"start": 104}, reward=3, actions=RECALL),
    "a reflecting barrier": option("K - S", reward=7, barriers=MIRROR),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EASILY_MISSED)
def test_paths_earn_the_value_where_a_step_could_miss_the_moment(name):
    solution = solve(EASILY_MISSED[name])
    earned = fbr_core.simulate(solution, paths=3000).to_pandas().groupby("path").discounted_cash.sum()
    right = solution.evaluate().value
    assert earned.mean() == pytest.approx(right, abs=3.5 * earned.sem() + 0.01 * right)


BONUS = {"bonus": {"at": [0, 0.37], "values": [12, 0], "shape": "steps"}}
ONE_RIGHT = {"S": STOCK, "left": {"start": 1, "values": [0, 1]}}
TAKE = {"take": {"pay": "bonus(t) * exp(t)", "set": {"left": "left - 1"}}}
CALL = {"call": {"by": "opponent", "pay": "S + 20 - bonus(t)", "end": True}}
# In each, it pays to wait for as long as the bonus lasts, and no longer.
LAST_INSTANTS = {
    "a curve": (0.37, option("S + bonus(t)", reward=1, curves=BONUS)),
    "with an event": (0.37, option("S + bonus(t)", reward=1, curves=BONUS, events={"fee": {"at": 0.37, "pay": 1}})),
    "up to and on the date": (0.37, option("S + if(t <= 0.37, 12, 0)", reward=1)),
    "at T": (1, option("S + if(t < 1, 12, 0)", reward=1)),
    "an action": (0.37, option(None, terminal="S", states=ONE_RIGHT, curves=BONUS, actions=TAKE)),
    "an opponent": (0.37, option(None, terminal="S + 20", reward=-1, curves=BONUS, actions=CALL)),
}


@pytest.mark.filterwarnings("ignore:no formula uses")
@pytest.mark.parametrize("name", LAST_INSTANTS)
def test_paths_choose_an_instant_before_the_pay_changes_in_a_step(name):
    date, problem = LAST_INSTANTS[name]
    rows = fbr_core.simulate(solve(problem, settings={"reference.tolerance": 1e-3}), paths=20).to_pandas()
    chosen = rows.time[rows.action.notna()]
    assert chosen.tolist() == pytest.approx([date] * 20) and (chosen < date).all()


@pytest.mark.parametrize(
    ("name", "action", "place"), [("a call at a kink", "recall", 100), ("a reflecting barrier", "stop", 85)]
)
def test_a_region_of_one_point_is_listed(name, action, place):
    found = [(one.low, one.high) for one in solve(EASILY_MISSED[name]).regions(0.3) if one.action == action]
    assert found == [pytest.approx((place, place))]


def test_one_stops_on_a_reflecting_barrier_that_is_listed_as_a_region():
    problem = option("max(K - S, 0)", reward=5, barriers={"S": MIRROR["S"] | {"pay": 0.9}})
    solution = solve(problem, settings={"reference.tolerance": 1e-4})
    assert [(one.low, one.high) for one in solution.regions(0.99)] == [(85, 85)]
    assert solution.evaluate(0.99, {"S": [85, 85.01]}).stop.tolist() == [True, False]


def test_a_tolerance_does_not_miss_an_action_that_pays_only_in_a_narrow_range():
    move = {"at": [0.094, 0.704], "choose": {"size": {"values": [0.8, 1.2]}}, "set": {"S": "S * size"}}
    problem = option(
        "max(K - S, 0)",
        {"start": 102.156},
        {"K": 104.32, "r": 0.0177, "q": 0.007, "sigma": 0.2915},
        exercise={"count": 3},
        actions={"move": move | {"pay": "-1 - 0.15 * S"}},
    )
    rough = solve(problem, settings={"reference.tolerance": 1e-4})
    assert rough.evaluate().value == pytest.approx(solve(problem).evaluate().value, rel=1e-4)


@pytest.mark.slow
def test_a_date_is_answered_where_both_sides_may_also_act_at_any_time():
    states = {"S": STOCK, "on": {"start": 0, "values": [0, 1]}}
    actions = RECALL | {"switch": {"pay": -1, "set": {"on": "1 - on"}}, "tip": {"at": 0.5, "pay": 0.25}}
    solution = solve(option("max(K - S, 0)", states=states, reward="on * (S - K) / 4", actions=actions))
    on_the_date, after = solution.evaluate([0.5, 0.5 + 1e-7], {"S": 95}).value
    assert on_the_date == pytest.approx(after + 0.25, rel=1e-4)


def test_at_the_last_date_the_opponent_may_call_after_any_number_of_actions():
    actions = RECALL | {"reset": {"pay": "-3 - abs(S - K)", "set": {"S": "K"}}}
    found = solve(option(None, terminal=100, actions=actions), settings={"reference.tolerance": 1e-2})
    at_the_end = found.evaluate(1, {"S": 80})
    assert (at_the_end.action, at_the_end.value) == ("recall", pytest.approx(24))


@pytest.mark.slow
def test_an_idle_second_state_changes_nothing_where_a_jump_has_a_condition():
    default = {"default": {"rate": 0.3, "when": "S < 95", "pay": 4, "end": True}}
    states = {"S": STOCK, "idle": {"start": 0, "drift": 0, "volatility": 1}}
    alone, beside = (solve(option(jumps=default, **more)).evaluate().value for more in ({}, {"states": states}))
    assert beside == pytest.approx(alone, rel=5e-4)


@pytest.mark.slow
def test_an_asian_call_with_monthly_fixings_needs_no_warning():
    """The right value is from Carverhill and Clewlow's recursion for the density of the sum."""
    states = {"S": STOCK, "A": {"start": 0, "volatility": 0}}
    fixing = {"at": {"count": 12}, "set": {"A": "A + S / 12"}}
    constants = {"K": 100, "r": 0.05, "q": 0, "sigma": 0.25}
    problem = option(None, constants=constants, states=states, events={"fixing": fixing}, terminal="max(A - K, 0)")
    with warnings.catch_warnings(action="error"):
        assert solve(problem).evaluate().value == pytest.approx(7.31246, rel=2e-5)


@pytest.mark.slow
def test_a_value_that_is_linear_in_a_state_that_stands_still_stays_so():
    found = solve(read("autocall_two_states_slow")).evaluate(state={"alive": [0.25, 1]})
    assert found.value == pytest.approx([96.895 / 4, 96.895], rel=1e-5)
