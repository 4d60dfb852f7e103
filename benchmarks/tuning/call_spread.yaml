# The most that a call spread can be worth, if all that is known of the volatility is its range.
kind: stopping
T: 1
states:
  S: {start: 100, drift: 0.02 * S, volatility: sigma * S, range: [90, 110]}
controls:
  sigma: {between: [0.1, 0.3]}
discount: 0.02
terminal: max(S - 95, 0) - max(S - 110, 0)
