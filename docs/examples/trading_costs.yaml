# Each trade costs a fee, so there is a band in which one does not trade. `fbr plot` draws it.
# With power utility, the value is wealth^gamma times a function of y alone, the share of wealth in the stock.
# So y is the one state, and the growth of wealth^gamma stands in the discount.
kind: stopping
T: 5
constants: {mu: 0.07, r: 0.02, sigma: 0.25, gamma: -1, fee: 0.01}
controls:
  buy: {between: [0, 20]}   # the share of cash that is spent a year; 20 is as good as at once
  sell: {between: [0, 20]}  # the share of the stock that is sold a year
definitions:
  trading: buy * (1 - y) * (1 + fee * y) - sell * y * (1 - fee * y)
  fees: fee * (buy * (1 - y) + sell * y)
  growth: r + (mu - r) * y - (1 - gamma) * sigma^2 * y^2 / 2  # allowing for risk
states:
  y:
    start: 0.4
    drift: y * (1 - y) * (mu - r - (1 - gamma) * sigma^2 * y) + trading
    volatility: sigma * y * (1 - y)
    above: 0
    below: 1
    range: [0.1, 0.8]
discount: gamma * (fees - growth)
terminal: (1 - fee * y)^gamma / gamma  # all is sold at T, and there is no stopping before
