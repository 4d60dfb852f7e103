# A put that can be exercised at the end of each quarter only.
kind: stopping
T: 1
constants: {K: 40, r: 6%, sigma: 20%}
states:
  S: {start: 36, drift: r * S, volatility: sigma * S, range: [36, 44]}
discount: r
payoff: max(K - S, 0)
exercise: {every: 1/4}  # or {count: 50}, or a list such as [0.25, 0.6, 1]
