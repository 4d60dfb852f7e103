# The paper's problem as it is first stated: how much stock to hold, and when to stop investing.
# Wealth must stay above a floor, K exp(-r (T - t)). The state C is the cushion above that floor.
kind: stopping
T: 1
constants: {mu: 0.1, r: 0.05, sigma: 0.3, beta: 0.1, K: 1}
controls:
  share: {between: [0, 50]}  # of the cushion, held in the stock; above 1, one borrows
states:
  C:
    start: 0.5
    drift: (r + share * (mu - r)) * C
    volatility: share * sigma * C
    above: 0
    range: [0.04, 1.1]
definitions:
  surplus: max(C - K * (1 - exp(-r * (T - t))), 0)  # wealth above K
discount: beta
payoff: 2 * sqrt(surplus)  # the utility of stopping
