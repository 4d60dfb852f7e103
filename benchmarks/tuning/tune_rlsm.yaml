description: Which options suit rlsm, on problems outside the benchmark?
method: rlsm
seconds: 5
trials: 12
seeds: 1
confirm: false
objective: regret
set: {checks.seeds: []}
problems: [dividend_call.yaml, best_of_12.yaml]
parameters:
  options.dates: {type: choice, values: [50, 100]}
  options.paths: {type: choice, values: [4096, 8192]}
  options.width: {type: choice, values: [50, 100, 200]}
  options.size: {type: log, low: 0.3, high: 3}
  options.ridge: {type: log, low: 1.0e-6, high: 1.0e-3}
