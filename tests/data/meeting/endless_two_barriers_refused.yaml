kind: stopping
T: inf
states:
  X: {start: 0, drift: -X, volatility: 1}
barriers: {X: {low: -5, high: 5.1, pay: 'max(X, 0) / 5.1'}}
