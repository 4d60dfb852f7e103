# An American call on the geometric mean of 20 like stocks, which equals a problem in one state.
kind: stopping
T: 2
constants: {K: 1, r: 0, q: 0.02, sigma: 0.25}
states:
  S: {start: 1, size: 20, drift: (r - q) * S, volatility: sigma * S, above: 0}
correlation: 0.75
discount: r
payoff: max(exp(mean(log(S))) - K, 0)
published:
  low: 0.100333
  high: 0.100333
  source: the benchmark of Sirignano and Spiliopoulos (2018), valued here as the equal problem in one state
