# Steering 100 Brownian motions towards 0 at a quadratic cost: the HJB equation of the deep BSDE method.
kind: stopping
T: 1
goal: minimise
states:
  X: {start: 0, size: 100, drift: 2 * a, volatility: sqrt(2)}
controls:
  a: {size: 100}
reward: sum(a^2)
terminal: log((1 + sum(X^2)) / 2)
published: {low: 4.5901, high: 4.5901, source: "Han, Jentzen and E (2018)"}
