"""Where features meet: inputs that were once wrong in silence, and generated mixes of every key."""

import pytest

import fbr_core
from fbr_core import InputError, Problem, solve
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
    "autocall_two_states_slow": (96.895,),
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


@pytest.mark.parametrize("transitions", [False, True])
@pytest.mark.parametrize("index", [1, 2, *(pytest.param(index, marks=pytest.mark.slow) for index in range(3, 10))])
def test_a_generated_mix_is_right_or_says_so(index, transitions):
    assert judge(index, transitions).fault is None


@pytest.mark.parametrize(("index", "transitions"), [(15, False), (27, True)], ids=["a dividend", "a cap"])
def test_paths_wait_for_a_dividend_and_stop_on_a_cap(index, transitions):
    assert judge(index, transitions).fault is None
