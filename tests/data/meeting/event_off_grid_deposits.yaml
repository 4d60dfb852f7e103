kind: stopping
T: 5
states:
  X: {start: 10, drift: 0, volatility: 2}
terminal: -exp(-X / 50)
events: {s: {at: {every: 1}, set: {X: X + 10}}}
