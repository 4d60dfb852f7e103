description: On 20 stocks whose drifts are being learned, which width, depth and sampling give the narrowest bracket?
recipe: accurate
objective: bracket_width  # no grid can follow 20 drifts, so there is no reference
trials: 7
seeds: 2

set:
  problem.kind: retirement
  problem.r: 0.02
  problem.beta: 0.03
  problem.gamma: -2
  problem.leisure: 1.5
  problem.T: 25
  problem.lifetime: 55
  problem.mu: [0.0263, 0.0417, 0.0383, 0.0362, 0.0375, 0.0392, 0.0379, 0.0369, 0.0317, 0.0351, 0.0348, 0.0309, 0.0406,
    0.0485, 0.0357, 0.0484, 0.0324, 0.0457, 0.0462, 0.0311]
  problem.sigma: [0.17, 0.2, 0.31, 0.27, 0.17, 0.24, 0.25, 0.18, 0.3, 0.17, 0.23, 0.25, 0.24, 0.27, 0.3, 0.34, 0.21,
    0.28, 0.29, 0.21]
  problem.mu_uncertainty: [0.02125, 0.01, 0.03875, 0.0135, 0.02125, 0.012, 0.03125, 0.009, 0.0375, 0.0085, 0.02875,
    0.0125, 0.03, 0.0135, 0.0375, 0.017, 0.02625, 0.014, 0.03625, 0.0105]
  wealth: [10, 100]
  optimiser.steps: 30  # an equal, short budget: stopping on the bracket would make every configuration look alike
  optimiser.bracket: 0
  checks.bracket_paths: 256
  checks.seeds: []
  loss.equal_terms: true

fixed:
  default: {}

parameters:
  network.width: {type: integer, low: 8, high: 24}
  network.depth: {type: integer, low: 2, high: 4}
  sampling.interior: {type: integer, low: 1000, high: 3000}
  sampling.refine: {type: float, low: 0, high: 0.9}  # the share of points that is chosen by residual
