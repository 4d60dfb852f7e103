# The least that a butterfly spread can be worth, if all that is known of the volatility is its range.
kind: stopping
T: 0.25
goal: minimise
constants: {r: 0.1}
states:
  S: {start: 100, drift: r * S, volatility: sigma * S, above: 0, range: [90, 110]}
controls:
  sigma: {between: [0.15, 0.25]}
discount: r
terminal: max(S - 90, 0) - 2 * max(S - 100, 0) + max(S - 110, 0)
published: {low: 2.29769, high: 2.29769, source: "Pooley, Forsyth and Vetzal (2003)"}
