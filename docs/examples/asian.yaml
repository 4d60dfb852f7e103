# A call on the mean of a stock's price at the ends of four quarters.
kind: stopping
T: 1
constants: {K: 100, r: 5%, sigma: 25%, fixings: 4}
states:
  S: {start: 100, drift: r * S, volatility: sigma * S}
  A: {start: 0, volatility: 0}  # the part of the mean that has been fixed so far; only events move it
events:
  fixing: {at: {count: fixings}, set: {A: A + S / fixings}}
discount: r
terminal: max(A - K, 0)  # with no payoff, one cannot stop early
