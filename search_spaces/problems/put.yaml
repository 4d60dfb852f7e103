# An American put: the right to sell a stock for K, at any time until T.
kind: stopping
T: 1                       # the last date, in years
constants: {K: 100, r: 0.075, q: 0.05, sigma: 0.25}  # strike, interest, dividend yield, volatility
states:
  S:                       # the stock's price follows dS = drift dt + volatility dW
    start: 100
    drift: (r - q) * S
    volatility: sigma * S
    above: 0               # it never falls below 0
    range: [80, 120]       # the prices that we will ask about
discount: r
payoff: max(K - S, 0)      # what one gets on stopping
published:
  low: 8.584936
  high: 8.584936
  source: the European price plus the early-exercise premium of Andersen, Lake and Offengenden (2016)
