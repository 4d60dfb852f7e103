# An American put in a market that is calm at some times and stormy at others.
kind: stopping
T: 1
constants: {K: 100, r: 5%, sigma: [15%, 40%]}  # one volatility for each regime
states:
  S: {start: 100, drift: r * S, volatility: "sigma[regime] * S"}
  regime: {start: calm, values: [calm, storm]}  # the names stand for 0 and 1
discount: r
payoff: max(K - S, 0)
jumps:
  weather: {rate: "if(regime == calm, 1, 3)", set: {regime: 1 - regime}}
