description: Does FBR help when there is no dual, and the network is trained on the controlled problem itself?
seeds: 6
seconds: 12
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
problems:  # docs/examples explains each
  paper_power:
    kind: stopping
    states:
      C: {start: 0.5, drift: (0.05 + 0.05 * share) * C, volatility: 0.3 * share * C, above: 0, range: [0.04, 1.1]}
    controls: {share: {between: [0, 50]}}
    discount: 0.1
    payoff: 2 * sqrt(max(C - 1 + exp(-0.05 * (T - t)), 0))
  venture:
    kind: stopping
    T: 8
    states:
      P: {start: 1, drift: (effort - 0.1) * P, volatility: 0.35 * P, above: 0, range: [0.8, 2]}
    controls: {effort: {between: [0, 0.3]}}
    discount: 0.1
    reward: sqrt(P) - 1 - 8 * effort^2
    payoff: 0.5
  annuity:
    kind: stopping
    T: 10
    states:
      X: {start: 5, drift: (0.03 + 0.05 * share - spend) * X, volatility: 0.25 * share * X, above: 0, range: [2, 20]}
    controls: {share: {between: [0, 1]}, spend: {between: [0.001, 1]}}
    discount: 0.04
    reward: -1 / (spend * X)
    payoff: -23^2 / (X - 0.3 * X / (1 + X / 4))
  factor_exit:
    kind: stopping
    T: 3
    shocks: {W: 1, B: 1}
    states:
      X: {start: 1, drift: X * (0.02 + a * Y), volatility: {W: a * X}, above: 0, range: [0.7, 1.4]}
      Y: {start: 0.3, drift: 0.5 * (0.3 - Y), volatility: {W: -0.1, B: 0.2 * sqrt(0.75)}, range: [0.15, 0.45]}
    controls: {a: {between: [-3, 3]}}
    discount: 0.06
    payoff: 2 * sqrt(X)
