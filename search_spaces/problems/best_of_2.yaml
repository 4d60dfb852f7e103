# A call on the best of 2 independent stocks, with nine exercise dates.
kind: stopping
T: 3
constants: {K: 100, r: 0.05, q: 0.1, sigma: 0.2}
states:
  S: {start: 100, size: 2, drift: (r - q) * S, volatility: sigma * S, above: 0}
discount: r
payoff: max(max(S) - K, 0)
exercise: {count: 9}
published: {low: 13.88, high: 13.91, source: "a 95 % interval of Becker, Cheridito and Jentzen (2019)"}
