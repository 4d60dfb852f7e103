kind: stopping
T: 1
states:
  S: {start: 100, drift: 0.05 * S, volatility: 0.1 * S}
discount: 0.05
terminal: max(S - 25, 0)
events: {s: {at: 0.5, set: {S: S / 2}}}
