kind: stopping
T: 1
curves:
  cash: {at: [0, 5/12, 6/12], values: [0, 4, 0], shape: steps}
states:
  S: {start: 100, drift: 0.05 * S, volatility: 0.3 * S}
discount: 0.05
terminal: max(S - 100, 0)
events:
  dividend: {at: {every: 1/12}, set: {S: "max(S - cash(t), 0)"}}
