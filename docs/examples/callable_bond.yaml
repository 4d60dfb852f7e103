# A ten-year bond that its issuer may buy back at 101 on each coupon date from year 3.
kind: stopping
T: 10
goal: minimise  # the issuer decides, and the value is its cost
constants: {speed: 0.3, level: 5%, sigma: 1.2%, coupon: 5.5}
states:
  r: {start: 5%, drift: speed * (level - r), volatility: sigma, range: [2%, 8%]}  # the short rate
discount: r
exercise: {every: 1, from: 3}
payoff: 101 + coupon  # the choice comes before that date's events, so it must include the coupon
events:
  coupon: {at: {every: 1}, pay: coupon}
terminal: 100  # paid after the last coupon
