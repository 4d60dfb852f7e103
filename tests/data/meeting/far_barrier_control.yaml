kind: stopping
T: 1
controls: {a: {between: [0, 20]}}
states:
  X: {start: 0, drift: a, volatility: 1}
reward: -a
terminal: 0
barriers: {X: {high: 10, pay: 30}}
