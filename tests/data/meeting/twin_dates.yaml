kind: stopping
T: 1.5
states:
  S: {start: 100, drift: -0.025 * S, volatility: 0.3 * S}
discount: 0.025
terminal: max(S - 95, 0)
events:
  dividend: {at: [0.3, 3 * 0.1], set: {S: "max(S - 5, 0)"}}
