# A swing option: five rights to sell at K, of which at most one may be used in each week.
kind: stopping
T: 1
constants: {K: 100, r: 5%, sigma: 30%}
states:
  S: {start: 100, drift: r * S, volatility: sigma * S}
  rights: {start: 5, values: {from: 0, to: 5}}
discount: r
terminal: 0  # rights that are left over are worth nothing
actions:
  take:
    at: {count: 50}
    pay: K - S
    set: {rights: rights - 1}  # with no right left this is impossible, so it is not offered
