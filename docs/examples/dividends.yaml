# An American put on a stock that pays two dividends in cash, with a rate that rises.
kind: stopping
T: 1
constants: {K: 100, sigma: 30%, dividend: 2}
curves:
  r: {at: [0, 0.5], values: [4%, 5%], shape: steps}  # 4 % for half a year, and then 5 %
states:
  S: {start: 100, drift: r(t) * S, volatility: sigma * S, above: 0, range: [90, 110]}
discount: r(t)
payoff: max(K - S, 0)
events:
  dividend:
    at: [0.25, 0.75]
    set:
      S: max(S - dividend, 0)  # for a dividend of 3 %, write 0.97 * S
