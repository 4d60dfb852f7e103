kind: stopping
T: 0.75
states:
  S: {start: 100, drift: 0.05 * S, volatility: 0.3 * S}
discount: 0.05
terminal: max(S - 100, 0)
events:
  dividend: {at: [0.5], set: {S: "max(S - 2, 0)"}}
