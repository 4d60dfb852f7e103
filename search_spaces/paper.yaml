description: Examples 1 to 3 of the paper, with its recipe. Meant for GPUs.
recipe: paper
seeds: 5

set:
  loss.equal_terms: true  # a weight of 1 weighs against the operator as in the paper, under any recipe
  checks.paths: 100
  checks.steps: 100
  checks.seeds: [60, 61, 62, 63, 64]
  checks.protocol: both  # as printed, to compare with Tables 2 and 3, and corrected

# Power utility comes first, so --trials 4 runs that half alone.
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
