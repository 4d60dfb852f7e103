description: On the Bermudan call on the best of 2, 5 and 20 stocks, how do the field's baselines fare at equal time?
recipe: accurate
seeds: 3
seconds: 40
set:
  checks.seeds: []
  loss.equal_terms: true
fixed:
  accurate: {}
  lsm: {method: lsm, against: accurate}      # least-squares Monte Carlo
  dos: {method: dos, against: accurate}      # deep optimal stopping
  rdbdp: {method: rdbdp, against: accurate}  # reflected deep backward dynamic programming
problems:  # those of Becker, Cheridito and Jentzen (2019), table 1
  best_of_2: &call
    kind: stopping
    T: 3
    states:
      S: {start: 100, size: 2, drift: -0.05 * S, volatility: 0.2 * S}
    discount: 0.05
    payoff: max(max(S) - 100, 0)
    exercise: {count: 9}
  best_of_5:
    <<: *call
    states:
      S: {start: 100, size: 5, drift: -0.05 * S, volatility: 0.2 * S}
  best_of_20:
    <<: *call
    states:
      S: {start: 100, size: 20, drift: -0.05 * S, volatility: 0.2 * S}
