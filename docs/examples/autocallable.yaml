# A note that pays coupons, is redeemed early if the stock recovers, and loses with it after a knock-in.
kind: stopping
T: 2
constants: {r: 3%, q: 1%, sigma: 25%}
states:
  S: {start: 100, drift: (r - q) * S, volatility: sigma * S}
  hit: {start: 0, values: [0, 1]}
discount: r
terminal: if(hit == 1 and S < 100, S, 100)
events:  # on one date, they happen in this order
  knock_in: {at: {count: 24}, when: S < 70, set: {hit: 1}}  # to watch at all times, make this a barrier
  coupon: {at: {every: 1/4}, when: S >= 80, pay: 2}
  call: {at: {every: 1/4, from: 1/2}, when: S >= 100, pay: 100, end: true}
