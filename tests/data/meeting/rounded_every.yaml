kind: stopping
T: 1
states:
  r: {start: 0.03, volatility: 0.0001}
discount: r
events:
  coupon: {at: {every: 0.1667}, pay: 1}
terminal: 100
