kind: stopping
T: inf
controls:
  c: {between: [0, 2 * k^0.3]}
states:
  k: {start: 1, drift: 0.5 * k^0.3 - 0.05 * k - c, volatility: 0, above: 0}
discount: 0.05
reward: -1 / c
