kind: stopping
T: 1
curves: {k: {at: [0, 95], values: [0.01, 1], shape: steps}}
states:
  S: {start: 100, drift: 0.05 * S, volatility: 0.2 * S}
discount: 0.05
terminal: max(S - 100, 0)
events: {w: {at: {count: 12}, set: {S: S * k(S)}}}
