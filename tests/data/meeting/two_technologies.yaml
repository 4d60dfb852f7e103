kind: stopping
T: inf
controls:
  c: {between: [0, 2 * k]}
states:
  k: {start: 4, drift: "max(0.4 * k^0.3, 0.6 * max(k - 2, 0)^0.3) - 0.05 * k - c", volatility: 0, above: 0, range: [0.5, 5]}
discount: 0.05
reward: -1 / c
