kind: stopping
T: 1
controls: {a: {between: [0, 30]}}
states:
  X: {start: 0, drift: a, volatility: 1}
reward: -a^2 / 2
terminal: 0
events: {p: {at: 0.8, pay: 'min(max(50 * (X - 8), 0), 100)'}}
