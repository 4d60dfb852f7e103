# A call on the best of twelve correlated stocks, with six exercise dates.
kind: stopping
T: 2
states:
  S: {start: 90, size: 12, drift: -0.04 * S, volatility: 0.3 * S}
correlation: 0.2
discount: 0.04
payoff: max(max(S) - 100, 0)
exercise: {count: 6}
