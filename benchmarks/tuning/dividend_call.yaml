# An American call on a stock with a dividend yield.
kind: stopping
T: 2
states:
  S: {start: 50, drift: -0.03 * S, volatility: 0.35 * S, range: [45, 55]}
discount: 0.03
payoff: max(S - 50, 0)
