# An American put on the mean of two unlike stocks.
kind: stopping
T: 1
constants: {sigma: [0.2, 0.4]}
states:
  S: {start: 100, size: 2, drift: 0.06 * S, volatility: sigma * S}
correlation: 0.3
discount: 0.06
payoff: max(100 - mean(S), 0)
