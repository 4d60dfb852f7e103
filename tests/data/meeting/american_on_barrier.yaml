kind: stopping
T: 0.5
states:
  S: {start: 100, drift: 0.04 * S, volatility: 0.25 * S}
discount: 0.08
payoff: max(S - 90, 0)
barriers:
  S: {low: 100, pay: 3}
