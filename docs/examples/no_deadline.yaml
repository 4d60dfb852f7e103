# At what wealth does one retire if there is no last date? This textbook case has a closed form.
# Money is in years of income.
kind: retirement
T: inf
lifetime: inf

gamma: 0         # log utility
disutility: 1.2  # what a year of work costs, in utility
beta: 0.04

mu: 0.07
sigma: 0.2
r: 0.03
