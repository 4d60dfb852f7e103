# When to order and how much. The answer is an (s, S) policy: at the level s, order up to S.
kind: stopping
T: inf
goal: minimise
constants: {demand: 10, noise: 3, holding: 1, shortage: 8, per_order: 5, per_unit: 0.5}
states:
  stock: {start: 5, drift: -demand, volatility: noise, range: [-2, 10]}  # below 0, customers wait
discount: 0.1
reward: holding * max(stock, 0) + shortage * max(-stock, 0)  # a cost a year, as the goal is to minimise
actions:
  order:
    choose: {q: {between: [0, null]}}
    pay: per_order + per_unit * q
    set: {stock: stock + q}
