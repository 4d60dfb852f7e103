description: Which weights on the three FBR terms work best, and do they beat plain DGM?
trials: 16
seeds: 3

# These always run. The winner of the search is trained again beside them on fresh seeds.
fixed:
  dgm:
    set: {loss.fbr_initial: 0, loss.fbr_lateral: 0, loss.fbr_slope: 0}
  fbr:  # the paper's unit weights
    set: {loss.fbr_initial: 1, loss.fbr_lateral: 1, loss.fbr_slope: 1}
    against: dgm

# Two readings of the paper's norms differ by a factor of 5184, so the range spans many decades.
parameters:
  loss.fbr_initial: {type: log, low: 1e-8, high: 10}  # H^1 at the initial time
  loss.fbr_lateral: {type: log, low: 1e-8, high: 10}  # H^(3/4, 3/2) of the value on the sides
  loss.fbr_slope: {type: log, low: 1e-8, high: 10}    # H^(1/4, 1/2) of the slope on the sides
