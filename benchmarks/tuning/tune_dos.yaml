description: Which options suit dos, on problems outside the benchmark?
method: dos
seconds: 10
trials: 12
seeds: 1
confirm: false
objective: regret
set: {checks.seeds: []}
problems: [dividend_call.yaml, best_of_12.yaml]
parameters:
  options.dates: {type: choice, values: [25, 50, 100]}
  options.paths: {type: choice, values: [512, 2048, 8192]}
  options.pool: {type: choice, values: [131072, 524288]}
  options.rate: {type: log, low: 0.001, high: 0.05}
  options.batch_norm: {type: choice, values: [false, true]}
  options.shrink: {type: float, low: 0.3, high: 1}
  options.penalty: {type: log, low: 0.0001, high: 0.01}
  options.last_share: {type: float, low: 0.02, high: 0.3}
