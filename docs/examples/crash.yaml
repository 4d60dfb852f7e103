# An American put on a stock that can crash (Merton, Journal of Financial Economics 3, 1976).
kind: stopping
T: 0.25
constants: {K: 100, r: 5%, sigma: 15%}
states:
  S: {start: 100, drift: r * S, volatility: sigma * S, range: [90, 110]}
discount: r
payoff: max(K - S, 0)
jumps:
  crash:
    rate: 0.1  # once in ten years
    draw: {J: {normal: [-0.9, 0.45]}}
    set: {S: S * exp(J)}
    compensate: true  # so that the stock still grows at r on average
