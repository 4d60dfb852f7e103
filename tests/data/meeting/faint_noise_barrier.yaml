kind: stopping
T: 1
states:
  S: {start: 100, drift: 0.02 * S, volatility: 1e-7 * S}
discount: 0.03
terminal: max(105 - S, 0)
barriers:
  S: {high: 101, pay: 4}
