# A ten-year staff option that vests after three. Whoever leaves before then loses it, and later must exercise.
kind: stopping
T: 10
constants: {K: 100, r: 5%, q: 2.5%, sigma: 30%, leaving: 8%, vesting: 3}  # `leaving` is the chance of that a year
curves:
  vested: {at: [0, vesting], values: [0, 1], shape: steps}
states:
  S: {start: 100, drift: (r - q) * S, volatility: sigma * S, range: [80, 120]}
definitions:
  gain: max(S - K, 0)
discount: r + leaving
reward: leaving * vested(t) * gain
payoff: gain
exercise: {from: vesting}  # at any time from then on
