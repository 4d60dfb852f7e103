kind: stopping
T: 2
curves:
  r: {at: [2027-01-01, 2028-01-01], values: [2%, 6%], shape: steps}
states:
  S: {start: 100, drift: r(t) * S, volatility: 0.2 * S}
discount: r(t)
terminal: max(S - 100, 0)
