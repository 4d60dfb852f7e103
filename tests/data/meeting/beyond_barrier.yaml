kind: stopping
T: 0.5
states:
  S: {start: 100, drift: 0.05 * S, volatility: 0.25 * S, range: [80, 130]}
discount: 0.05
terminal: max(S - 90, 0)
barriers:
  S: {high: 120, pay: 2}
