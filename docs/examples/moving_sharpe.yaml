# Invest while a stock's Sharpe ratio Y moves, and choose when to stop. Two states with a control need `fbr train`.
kind: stopping
T: 3
constants: {r: 0.02, gamma: 0.5, rho: -0.5, nu: 0.2, speed: 0.5, level: 0.3}
shocks: {W: 1, B: 1}  # two independent Brownian motions; W moves the stock
controls:
  a: {between: [-3, 3]}  # the volatility of wealth that you take on
states:
  X: {start: 1, drift: X * (r + a * Y), volatility: {W: a * X}, above: 0, range: [0.7, 1.4]}
  Y:
    start: 0.3
    drift: speed * (level - Y)
    volatility: {W: nu * rho, B: nu * sqrt(1 - rho^2)}  # so its correlation with the stock is rho
    range: [0.15, 0.45]
discount: 0.06
payoff: X^gamma / gamma
