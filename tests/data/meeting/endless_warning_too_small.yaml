kind: stopping
T: inf
states:
  S: {start: 100, drift: 0.02 * S, volatility: 0.2 * S}
barriers: {S: {low: 50, pay: 1}}
