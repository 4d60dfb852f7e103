kind: stopping
T: 1
curves: {y: {at: [0, 10/12], values: [0, 0.02], shape: steps}}
states:
  S: {start: 100, drift: 0.05 * S, volatility: 0.2 * S}
discount: 0.05
terminal: max(S - 100, 0)
events: {d: {at: {count: 12}, set: {S: S * (1 - y(t))}}}
