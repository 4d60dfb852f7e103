kind: stopping
T: 1
states:
  X: {start: 0, drift: 0, volatility: 1}
terminal: 1
events: {p: {at: 0.99, pay: '1e13 * max(X - 7.3, 0)'}}
