# A convertible bond with default (Ayache, Forsyth and Vetzal, Journal of Derivatives 11, 2003).
kind: stopping
T: 5
constants: {r: 5%, sigma: 20%, hazard: 2%, coupon: 4}
definitions:
  accrued: coupon * (2 * t - floor(2 * t - 1e-9))  # on a coupon's date, the whole coupon is still to come
states:
  S: {start: 100, drift: (r + hazard) * S, volatility: sigma * S}
discount: r
payoff: S  # the holder may convert into one share at any time
terminal: 100
events:
  coupons: {at: {every: 1/2}, pay: coupon}
jumps:
  default: {rate: hazard, end: true}  # nothing is recovered
actions:
  put: {at: 3, pay: 105 + accrued, end: true}
  call: {by: opponent, at: {from: 2}, pay: "max(110 + accrued, S)", end: true}
