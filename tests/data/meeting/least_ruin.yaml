kind: stopping
T: inf
goal: minimise
controls:
  stock: {}
states:
  W: {start: 20, drift: 0.02 * W + 0.06 * stock - 1, volatility: 0.2 * stock}
discount: 0.04
barriers:
  W: {low: 0, high: 50, pay: 1 - W / 50}
