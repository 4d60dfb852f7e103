# A note on the worse of 2 stocks, with a knock-in that is watched daily. Its issuer may redeem it each month.
kind: stopping
T: 1
constants: {coupon: 7 / 12}
states:
  S: {start: 100, drift: 0, volatility: 0.2 * S, above: 0, size: 2}
  hit: {start: 0, values: [0, 1]}
goal: minimise
correlation: 0.6
payoff: 100 + coupon
exercise: [1 / 12, 2 / 12, 3 / 12, 4 / 12, 5 / 12, 6 / 12, 7 / 12, 8 / 12, 9 / 12, 10 / 12, 11 / 12]
terminal: if(hit == 1, min(min(S), 100), 100)
events:
  dividend: {at: 0.5, set: {S: 0.95 * S}}
  watch: {at: {count: 252}, when: min(S) <= 70, set: {hit: 1}}
  coupons: {at: {count: 12}, pay: coupon}
published: {low: 98.213, high: 98.263, source: "a 95 % interval of Becker, Cheridito and Jentzen (2019)"}
