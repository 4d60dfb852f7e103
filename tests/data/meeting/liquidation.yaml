kind: stopping
T: 5
goal: minimise
controls:
  v: {}
states:
  Q: {start: 1000000, drift: -v, volatility: 0}
reward: 2.5e-6 * v^2 + 0.9e-6 * Q^2
terminal: 1e-3 * Q^2
