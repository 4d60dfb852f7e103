# A put with 50 exercise dates: the first row of the paper that introduced least-squares Monte Carlo.
kind: stopping
T: 1
constants: {K: 40, r: 0.06, sigma: 0.2}
states:
  S: {start: 36, drift: r * S, volatility: sigma * S, above: 0, range: [36, 44]}
discount: r
payoff: max(K - S, 0)
exercise: {count: 50}
published: {low: 4.478, high: 4.478, source: "Longstaff and Schwartz (2001), table 1, by finite differences"}
