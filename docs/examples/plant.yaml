# A plant that can be switched on and off for ever (Dixit, Journal of Political Economy 97, 1989).
kind: stopping
T: inf
constants: {sigma: 10%, r: 2.5%, running_cost: 1, entry_cost: 4}
states:
  P: {start: 1, volatility: sigma * P}  # the price of what it makes
  plant: {start: idle, values: [idle, running]}
discount: r
reward: if(plant == running, P - running_cost, 0)
actions:  # with no `at`, each may be taken at any time
  enter: {when: plant == idle, pay: -entry_cost, set: {plant: running}}
  leave: {when: plant == running, set: {plant: idle}}
