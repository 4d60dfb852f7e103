kind: stopping
T: 2
curves:
  df: {at: [0.25, 1, 2], values: [0.992, 0.97, 0.93]}
states:
  S: {start: 100, drift: 0.03 * S, volatility: 0.2 * S}
discount: df(t)
terminal: max(100 - S, 0)
