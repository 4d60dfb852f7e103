# How much of each stock should I hold, and when should I cash out?
# The money is needed within two years, and only what exceeds 100,000 counts.
K: 100000
T: 2
gamma: 0.5  # a risk aversion of 0.5
beta: 0.14  # impatience, a year: the higher it is, the sooner one stops

stocks: [growth, value, property]
mu: [0.09, 0.07, 0.04]
sigma: [0.25, 0.18, 0.2]
correlation:
  - [1, 0.5, 0.6]
  - [0.5, 1, 0.4]
  - [0.6, 0.4, 1]
r: 0.04
short_selling: false  # with true, property is sold short to hedge the other two
