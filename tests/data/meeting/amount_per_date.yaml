kind: stopping
T: 1.5
constants: {D: [1, 2]}
states:
  S: {start: 100, drift: 0.03 * S, volatility: 0.3 * S}
discount: 0.03
terminal: max(S - 95, 0)
events:
  dividend: {at: [0.5, 1], set: {S: "max(S - D, 0)"}}
