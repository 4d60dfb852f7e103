kind: stopping
T: 2027-06-18
constants: {K: 100, r: 4%, sigma: 25%}
states:
  S: {start: 100, drift: r * S, volatility: sigma * S}
discount: r
payoff: max(K - S, 0)

