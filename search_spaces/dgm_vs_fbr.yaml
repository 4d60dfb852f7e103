description: Does FBR-DGM, with the paper's unit weights, beat DGM on each utility?
seeds: 8  # both methods start from the same weights and see the same points on each seed

fixed:
  dgm_power:
    set: &dgm {problem.utility: power, loss.fbr_initial: 0, loss.fbr_lateral: 0, loss.fbr_slope: 0}
  fbr_power:
    set: &fbr {problem.utility: power, loss.fbr_initial: 1, loss.fbr_lateral: 1, loss.fbr_slope: 1}
    against: dgm_power
  dgm_non_hara:
    set: {<<: *dgm, problem.utility: non_hara}
  fbr_non_hara:
    set: {<<: *fbr, problem.utility: non_hara}
    against: dgm_non_hara
