# Three rights to sell a stock for 100, at most one in each month.
kind: stopping
T: 1
constants: {K: 100, r: 0.05, sigma: 0.3}
states:
  S: {start: 100, drift: r * S, volatility: sigma * S, above: 0}
  rights: {start: 3, values: {from: 0, to: 3}}
discount: r
terminal: 0
actions:
  take: {at: {count: 12}, pay: K - S, set: {rights: rights - 1}}
