description: At equal time, how do DGM, FBR-DGM and the accurate recipe fare beside the field's baselines?
seeds: 3
seconds: 20
set:
  loss.equal_terms: true  # a weight of 1 weighs against the operator as in the paper, under any recipe
  checks.seeds: []  # the judge says more than the self-consistency checks would
  checks.bracket_paths: 256
fixed:
  dgm:
    set: {loss.fbr_initial: 0, loss.fbr_lateral: 0, loss.fbr_slope: 0}
  fbr:
    set: {loss.fbr_initial: 1, loss.fbr_lateral: 1, loss.fbr_slope: 1}
    against: dgm
  accurate: {recipe: accurate, against: dgm}
  lsm: {method: lsm, against: dgm}      # least-squares Monte Carlo
  dos: {method: dos, against: dgm}      # deep optimal stopping
  rdbdp: {method: rdbdp, against: dgm}  # reflected deep backward dynamic programming
  gated: {method: gated, against: dgm}  # the network of the original DGM
problems:
  put:
    kind: stopping
    states:
      S: {start: 100, drift: 0.025 * S, volatility: 0.25 * S, range: [80, 120]}
    discount: 0.075
    payoff: max(100 - S, 0)
  heston:
    kind: stopping
    T: 0.25
    states:
      S: {start: 10, drift: 0.1 * S, volatility: sqrt(v) * S, range: [8, 12]}
      v: {start: 0.0625, drift: 5 * (0.16 - v), volatility: 0.9 * sqrt(v), above: 0, range: [0.05, 0.27]}
    correlation: 0.1
    discount: 0.1
    payoff: max(10 - S, 0)
  basket_5:
    kind: stopping
    T: 0.25
    states:
      S: {start: 100, size: 5, drift: 0.03 * S, volatility: 0.2 * S}
    correlation: 0.5
    discount: 0.03
    payoff: max(100 - mean(S), 0)
  geometric_20:
    kind: stopping
    T: 2
    states:
      S: {start: 1, size: 20, drift: -0.02 * S, volatility: 0.25 * S}
    correlation: 0.75
    payoff: max(exp(mean(log(S))) - 1, 0)
