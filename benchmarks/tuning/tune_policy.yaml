description: Which options suit policy, on problems outside the benchmark?
method: policy
seconds: 10
trials: 12
seeds: 1
confirm: false
objective: regret
set: {checks.seeds: []}
problems: [../../docs/examples/venture.yaml, call_spread.yaml]
parameters:
  options.dates: {type: choice, values: [10, 20, 40]}
  options.paths: {type: choice, values: [256, 1024, 4096]}
  options.width: {type: choice, values: [16, 32, 64]}
  options.penalty: {type: log, low: 0.0001, high: 0.1}
  options.rate: {type: log, low: 0.002, high: 0.1}
