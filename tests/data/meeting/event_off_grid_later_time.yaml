kind: stopping
T: 1
states:
  X: {start: 0, drift: 0, volatility: 1}
terminal: X^2
events:
  a: {at: 0.3, set: {X: X + 10}}
  b: {at: 0.7, set: {X: X - 10}}
