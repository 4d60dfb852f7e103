description: Does FBR-DGM, weighted as in the paper, beat DGM on a retirement problem?
seeds: 4

set:
  loss.equal_terms: true  # a weight of 1 weighs against the operator as in the paper, under any recipe
  problem.kind: retirement
  problem.mu: 0.08
  problem.sigma: 0.2
  problem.r: 0.02
  problem.beta: 0.03
  problem.gamma: -2
  problem.leisure: 1.5
  problem.T: 25
  problem.lifetime: 55
  loss.scale: value  # the paper's 1 + |g| does not follow a value that spans orders of magnitude
  scoring.reference: fd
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
