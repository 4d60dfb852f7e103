description: Which options suit gated, on problems outside the benchmark?
method: gated
seconds: 10
trials: 12
seeds: 1
confirm: false
objective: regret
set: {checks.seeds: []}
problems: [dividend_call.yaml, basket_2.yaml]
parameters:
  options.points: {type: choice, values: [128, 256, 512]}
  options.width: {type: choice, values: [16, 24, 40]}
  options.depth: {type: integer, low: 1, high: 3}
  options.rate: {type: log, low: 0.001, high: 0.05}
