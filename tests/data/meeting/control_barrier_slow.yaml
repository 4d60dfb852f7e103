kind: stopping
T: 1
controls: {a: {}}
states:
  X: {start: 0, drift: a, volatility: 1}
reward: -a^2 / 2
terminal: 0
barriers: {X: {low: -0.3, pay: -8}}
