# American options on one stock. A table of cases gives each its strike K, its expiry T and its side.
kind: stopping
today: 2026-12-25
T: 2027-06-18
constants: {K: 100, r: 4%, sigma: 25%, side: -1}  # side is 1 for a call, and -1 for a put
states:
  S: {start: 100, drift: r * S, volatility: sigma * S}
discount: r
payoff: max(side * (S - K), 0)
events:
  dividend: {at: [2027-02-15, 2027-05-15, 2027-08-15], with: {D: [0.8, 0.85, 0.85]}, set: {S: "max(S - D, 0)"}}
