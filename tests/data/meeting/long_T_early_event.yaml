kind: stopping
T: 1000
states:
  S: {start: 100, drift: 0 * S, volatility: 0.2 * S}
discount: 0.05
terminal: 0
events: {d: {at: 0.01, pay: 'max(S - 100, 0)'}}
