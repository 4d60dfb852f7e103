description: Which options suit rdbdp, on problems outside the benchmark?
method: rdbdp
seconds: 10
trials: 12
seeds: 1
confirm: false
objective: regret
set: {checks.seeds: []}
problems: [dividend_call.yaml, best_of_12.yaml]
parameters:
  options.dates: {type: choice, values: [25, 50, 100]}
  options.paths: {type: choice, values: [256, 512, 1024, 2048]}
  options.pool: {type: choice, values: [65536, 262144]}
  options.extra_units: {type: choice, values: [10, 30, 60]}
  options.rate: {type: log, low: 0.001, high: 0.03}
  options.last_share: {type: float, low: 0.1, high: 0.5}
