kind: stopping
T: 1
curves:
  vol:
    at: [[0.1, 0.5, 1], [70, 90, 100, 110, 130]]
    values: [[0.45, 0.28, 0.2, 0.16, 0.24], [0.34, 0.25, 0.21, 0.18, 0.18], [0.3, 0.24, 0.22, 0.2, 0.18]]
states:
  S: {start: 100, drift: 0.04 * S, volatility: "vol(S, t) * S"}
discount: 0.04
terminal: max(100 - S, 0)
