description: How wide should the domain be, and what should be imposed on its sides?
sampler: grid
seeds: 3

set:
  loss.equal_terms: true  # a weight of 1 weighs against the operator as in the paper, under any recipe
  domain.rule: fixed  # take C_z as given, and never widen it

fixed:
  dgm:
    set: {loss.fbr_initial: 0, loss.fbr_lateral: 0, loss.fbr_slope: 0}
  fbr:
    set: {loss.fbr_initial: 1, loss.fbr_lateral: 1, loss.fbr_slope: 1}
    against: dgm

# The grid uses the recipe's own loss: DGM for quick, FBR-DGM for paper.
parameters:
  domain.c_z: {type: choice, values: [1.25, 1.75, 2.5]}  # wealth 1.1 starts at z = 0.89
  domain.lateral: {type: choice, values: [payoff, far_field]}  # the paper's payoff is wrong on the upper side
