description: At equal time, how does each method fare on the problems that the field reports, with 1 to 100 states?
seeds: 3
seconds: 10
objective: regret
set:
  loss.equal_terms: true  # a weight of 1 weighs against the operator as in the paper, under any recipe
  checks.seeds: []  # the bounds say more than the self-consistency checks would
fixed:
  accurate: {recipe: accurate}
  lsm: {method: lsm, against: accurate}        # least-squares Monte Carlo
  rlsm: {method: rlsm, against: accurate}      # the same on a random network
  dos: {method: dos, against: accurate}        # deep optimal stopping
  rdbdp: {method: rdbdp, against: accurate}    # reflected deep backward dynamic programming
  policy: {method: policy, against: accurate}  # direct search for the controls
  gated: {method: gated, against: accurate}    # the network of the original DGM
  dgm:
    set: {loss.fbr_initial: 0, loss.fbr_lateral: 0, loss.fbr_slope: 0}
    against: accurate
  fbr:
    set: {loss.fbr_initial: 1, loss.fbr_lateral: 1, loss.fbr_slope: 1}
    against: dgm
problems:  # `fbr problems` describes them
  [put, heston, geometric_20, bermudan_put, best_of_2, best_of_5, best_of_20, best_of_100, butterfly, steer_100,
   crash_5, swing, reverse_convertible]
