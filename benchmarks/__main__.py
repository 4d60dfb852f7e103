"""`python -m benchmarks [NAME]...` prints the figures of docs/benchmarks.md."""

import sys

from benchmarks import (
    accuracy,
    books,
    contracts,
    controls,
    dates,
    early_stopping,
    formula_peers,
    formulas,
    limits,
    methods,
    moving_drift,
    orchestration,
    printed_checks,
    speed,
    transitions,
)
from study.execution.environment import use_threads

BENCHMARKS = {
    function.__name__: function
    for function in (
        accuracy.paper_markets,
        accuracy.other_markets,
        accuracy.beyond_the_paper,
        accuracy.deepxde,
        printed_checks.printed_checks,
        limits.retirement_limits,
        moving_drift.known_drifts,
        moving_drift.large_markets,
        moving_drift.random_drifts,
        moving_drift.step_cost,
        moving_drift.drift_peers,
        formulas.formula_grids,
        formulas.formula_networks,
        formulas.random_formulas,
        formulas.many_states,
        formulas.reducible_formulas,
        formulas.formula_step_cost,
        formulas.awkward_grids,
        contracts.contract_grids,
        contracts.random_contracts,
        contracts.contract_speed,
        contracts.many_dates,
        transitions.transition_grids,
        transitions.transition_speed,
        transitions.many_modes,
        transitions.generated_mixes,
        books.plain_book,
        books.dividend_book,
        books.option_chain,
        books.awkward_rows,
        books.calibration,
        books.long_books,
        dates.bounds_on_dates,
        dates.random_dated,
        dates.transitions_on_dates,
        dates.random_transitions,
        dates.cost_of_a_fit,
        controls.control_grids,
        controls.awkward_controls,
        controls.primal_and_dual,
        controls.control_networks,
        controls.random_controls,
        controls.worth_of_the_dual,
        formula_peers.heston_grids,
        formula_peers.many_state_peers,
        methods.walk_speed,
        methods.lsm_on_the_put,
        methods.scoring_time,
        methods.try_time,
        speed.training_step,
        speed.references,
        speed.queries,
        orchestration.guided_search,
        orchestration.driver,
        orchestration.main_study,
        early_stopping.early_stopping,
    )
}

if unknown := set(sys.argv[1:]) - BENCHMARKS.keys():
    sys.exit(f"unknown benchmark {unknown.pop()!r}; choose from {', '.join(BENCHMARKS)}")
use_threads(1)
for name in sys.argv[1:] or BENCHMARKS:
    print(name)
    for label, figures in BENCHMARKS[name]():
        print(f"  {label:<52}{figures}", flush=True)
