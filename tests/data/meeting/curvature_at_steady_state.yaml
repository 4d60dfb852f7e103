kind: stopping
T: inf
constants: {alpha: 0.3, delta: 0.05, rho: 0.05, gamma: 2}
controls:
  c: {between: [0, k^alpha]}
states:
  k: {start: 1, drift: k^alpha - delta * k - c, volatility: 0, above: 0, range: [0.5, 10]}
discount: rho
reward: c^(1 - gamma) / (1 - gamma)
