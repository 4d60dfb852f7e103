# A venture that earns more as its market P grows. How hard should you push it, and when do you abandon it?
kind: stopping
T: 8
constants: {cost: 8, sigma: 0.35}
controls:
  effort: {between: [0, 0.3]}  # adds to the market's growth a year
states:
  P: {start: 1, drift: (effort - 0.1) * P, volatility: sigma * P, above: 0, range: [0.8, 2]}
discount: 0.1
reward: sqrt(P) - 1 - cost * effort^2  # sales, less running costs and the cost of effort
payoff: 0.5                            # what the assets fetch
