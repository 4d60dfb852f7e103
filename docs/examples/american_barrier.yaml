# An American put that is knocked out, with a rebate, if the stock ever touches a high level.
kind: stopping
T: 1
constants: {K: 100, r: 6%, sigma: 25%, level: 1.2 * K}
states:
  S: {start: 100, drift: r * S, volatility: sigma * S, range: [90, 110]}
discount: r
payoff: max(K - S, 0)
barriers:
  S: {high: level, pay: 1.5}  # add low: for a second barrier
