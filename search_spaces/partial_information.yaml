description: Does FBR-DGM, weighted as in the paper, beat DGM when the drift is unknown?
seeds: 4

# The paper's problem, with a drift that was estimated from 100 years of returns and goes on being learned.
# The FBR terms act on the two faces of z, averaged over drawn drifts. With one stock, a grid scores the networks.
set:
  loss.equal_terms: true  # a weight of 1 weighs against the operator as in the paper, under any recipe
  problem.mu_history: 100
  checks.seeds: [60]

fixed:
  dgm:
    set: {loss.fbr_initial: 0, loss.fbr_lateral: 0, loss.fbr_slope: 0}
  fbr:  # the norms as means, with the double integrals by quadrature
    set: &fbr {loss.fbr_initial: 1, loss.fbr_lateral: 1, loss.fbr_slope: 1}
    against: dgm
  fbr_integral:  # the norms as plain integrals
    set: {<<: *fbr, loss.norms: integral}
    against: dgm
    optional: true
  fbr_pairs:  # as means, with the double integrals by random pairs from the batch
    set: {<<: *fbr, loss.norms: pairs}
    against: dgm
    optional: true
