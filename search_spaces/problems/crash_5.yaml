# A put on the geometric mean of 5 stocks that crash together, with twelve exercise dates.
kind: stopping
T: 1
constants: {K: 100, r: 0.05, sigma: [0.2, 0.25, 0.3, 0.35, 0.4]}
states:
  S: {start: 100, size: 5, drift: r * S, volatility: sigma * S, above: 0}
correlation: 0.3
discount: r
payoff: max(K - prod(S^0.2), 0)
exercise: {count: 12}
jumps:
  crash: {rate: 0.5, draw: {J: {normal: [-0.15, 0.2]}}, set: {S: S * exp(J)}, compensate: true}
