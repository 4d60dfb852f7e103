description: Which options suit lsm, on problems outside the benchmark?
method: lsm
seconds: 5
trials: 12
seeds: 1
confirm: false
objective: regret
set: {checks.seeds: []}
problems: [dividend_call.yaml, basket_2.yaml, best_of_12.yaml]
parameters:
  options.dates: {type: choice, values: [50, 100, 200]}
  options.paths: {type: choice, values: [4096, 8192, 16384]}
  options.degree: {type: integer, low: 2, high: 5}
  options.knots: {type: integer, low: 0, high: 8}
  options.leaders: {type: integer, low: 3, high: 8}
