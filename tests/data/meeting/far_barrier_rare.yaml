kind: stopping
T: 1
states:
  X: {start: 0, drift: 0, volatility: 1}
terminal: 1
barriers: {X: {high: 7.5, pay: 1e12}}
