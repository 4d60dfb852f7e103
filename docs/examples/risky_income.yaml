# Saving with a wage that switches, and a limit on borrowing (Achdou, Han, Lasry, Lions and Moll, 2022).
kind: stopping
T: inf
constants: {r: 3%, wage: [0.1, 0.2]}
controls:
  c: {between: [0, null]}
states:
  a: {start: 0, drift: "wage[job] + r * a - c", above: -0.02}  # at the limit, one can spend only what comes in
  job: {start: poor, values: [poor, good]}
discount: 0.05
reward: -1 / c
jumps:
  change: {rate: "if(job == poor, 0.02, 0.03)", set: {job: 1 - job}}
