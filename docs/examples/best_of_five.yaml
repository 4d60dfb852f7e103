# A call on the best of five stocks, with nine exercise dates: the usual test of neural methods. It needs `fbr train`.
kind: stopping
T: 3
constants: {K: 100, r: 5%, q: 10%, sigma: 20%}
states:
  S: {start: 100, size: 5, drift: (r - q) * S, volatility: sigma * S}
discount: r
payoff: max(max(S) - K, 0)
exercise: {count: 9}
