kind: stopping
T: 1
curves: {c: {at: [0, 5/12], values: [1, 2], shape: steps}}
states:
  S: {start: 100, drift: 0.05 * S, volatility: 0.2 * S}
terminal: 0
events: {k: {at: {every: 1/12}, pay: c(t)}}
