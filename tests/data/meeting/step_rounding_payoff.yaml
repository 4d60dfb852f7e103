kind: stopping
T: 1.2
curves: {K: {at: [0, 0.9, 1.2], values: [100, 120, 100], shape: steps}}
states:
  S: {start: 100, drift: 0.05 * S, volatility: 0.2 * S}
discount: 0.05
payoff: max(K(t) - S, 0)
exercise: {every: 0.3}
