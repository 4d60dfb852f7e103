# An American put under Heston's model, in which the stock's variance v is a second state.
kind: stopping
T: 0.25
constants:
  K: 10        # the strike
  r: 0.1       # the interest rate
  kappa: 5     # how fast the variance returns to its usual level
  theta: 0.16  # that level
  xi: 0.9      # the volatility of the variance
states:
  S: {start: 10, drift: r * S, volatility: sqrt(v) * S, above: 0, range: [8, 12]}
  v: {start: 0.0625, drift: kappa * (theta - v), volatility: xi * sqrt(v), above: 0, range: [0.05, 0.27]}
correlation: 0.1  # of the two states' noises
discount: r
payoff: max(K - S, 0)
published: {low: 0.52003, high: 0.52003, source: Ikonen and Toivanen (2008)}
