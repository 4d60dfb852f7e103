description: How do width, depth and the optimiser's damping or rate change the error?
trials: 10
seeds: 3
prune: 10  # drop a configuration that is 10 times worse than the best finished one

set:
  loss.equal_terms: true  # a weight of 1 weighs against the operator as in the paper, under any recipe

fixed:
  dgm:
    set: {loss.fbr_initial: 0, loss.fbr_lateral: 0, loss.fbr_slope: 0}
  fbr:
    set: {loss.fbr_initial: 1, loss.fbr_lateral: 1, loss.fbr_slope: 1}
    against: dgm

# The search uses the recipe's own loss: DGM for quick, FBR-DGM for paper.
parameters:
  network.width: {type: integer, low: 6, high: 20}
  network.depth: {type: integer, low: 1, high: 4}
  optimiser.damping: {type: log, low: 1e-4, high: 1}  # Gauss-Newton's first damping

by_recipe:
  paper:  # Adam, around the paper's 8 x 128
    parameters:
      network.width: {type: choice, values: [32, 64, 128, 256]}
      network.depth: {type: integer, low: 4, high: 10}
      optimiser.rate: {type: log, low: 2e-4, high: 1e-2}
