kind: stopping
T: inf
goal: minimise
constants: {r: 3%, mu: 7%, s: 18%, spend: 30, safe: spend / r}
controls:
  held: {between: [0, null]}
states:
  pot: {start: 600, drift: r*pot + (mu - r)*held - spend, volatility: s*held}
discount: 5%
barriers:
  pot: {low: 0, high: safe, pay: (safe - pot) / safe}
