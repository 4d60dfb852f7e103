kind: stopping
T: 1
states:
  S: {start: 100, drift: 0.05 * S, volatility: 0.2 * S}
  V: {start: 0, drift: 0.04, volatility: 0}
discount: 0.05
terminal: max(S - 100, 0)
barriers: {V: {high: 0.02, pay: 'max(S - 100, 0)'}}
