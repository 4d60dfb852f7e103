description: Does FBR-DGM, weighted as in the paper, beat DGM on each utility and each reading of its norms?
seeds: 8  # both methods start from the same weights and see the same points on each seed

set:
  loss.equal_terms: true  # a weight of 1 weighs against the operator as in the paper, under any recipe

fixed:
  dgm_power:
    set: &dgm {problem.utility: power, loss.fbr_initial: 0, loss.fbr_lateral: 0, loss.fbr_slope: 0}
  fbr_power:  # the norms as means, with the double integrals by quadrature
    set: &fbr {problem.utility: power, loss.fbr_initial: 1, loss.fbr_lateral: 1, loss.fbr_slope: 1}
    against: dgm_power
  fbr_integral_power:  # the norms as plain integrals
    set: {<<: *fbr, loss.norms: integral}
    against: dgm_power
    optional: true
  fbr_pairs_power:  # as means, with the double integrals by random pairs from the batch
    set: {<<: *fbr, loss.norms: pairs}
    against: dgm_power
    optional: true
  dgm_non_hara:
    set: {<<: *dgm, problem.utility: non_hara}
  fbr_non_hara:
    set: {<<: *fbr, problem.utility: non_hara}
    against: dgm_non_hara
  fbr_integral_non_hara:
    set: {<<: *fbr, problem.utility: non_hara, loss.norms: integral}
    against: dgm_non_hara
    optional: true
  fbr_pairs_non_hara:
    set: {<<: *fbr, problem.utility: non_hara, loss.norms: pairs}
    against: dgm_non_hara
    optional: true
