# A central bank holds a rate near 0, by interest and by interventions (Azimzadeh and Forsyth, SIAM J. Numer. Anal. 54, 2016).
kind: stopping
T: 10
goal: minimise
controls:
  q: {between: [0, 0.07]}
states:
  X: {start: 0, drift: -0.25 * q, volatility: 0.3}
discount: 0.02
reward: max(X, 0)^2 + 3 * q^2
terminal: 0
actions:
  intervene: {choose: {shift: {between: [-4, 4]}}, pay: 0.1 + abs(shift), set: {X: X + shift}}
