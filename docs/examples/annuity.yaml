# You live off your savings X, and must turn them into an annuity within ten years. When, and what until then?
kind: stopping
T: 10
constants: {mu: 0.08, r: 0.03, sigma: 0.25, gamma: -1}
controls:
  share: {between: [0, 1]}      # of savings, held in stocks
  spend: {between: [0.001, 1]}  # of savings, spent a year
states:
  X:
    start: 3
    drift: (r + share * (mu - r) - spend) * X
    volatility: share * sigma * X
    above: 0
    range: [2, 20]
definitions:
  fee: 0.3 * X / (1 + X / 4)  # small savers lose more of their money
discount: 0.04
reward: (spend * X)^gamma / gamma
payoff: 23^(1 - gamma) * (X - fee)^gamma / gamma  # the utility of (X - fee) / 23 a year, for what counts as 23 years
