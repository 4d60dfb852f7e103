kind: stopping
T: inf
states:
  X: {start: 2, drift: 0, volatility: 1}
barriers: {X: {low: 0, pay: 1}}
