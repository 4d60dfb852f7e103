seeds: 1
set: {optimiser.steps: 15, network.width: 6, network.depth: 2, sampling.interior: 256, checks.seeds: [], checks.bracket_paths: 64}
fixed:
  dgm: {}
problems:
  basket:
    kind: stopping
    T: 0.25
    states:
      S: {start: 100, size: 3, drift: 0.03 * S, volatility: 0.2 * S}
    correlation: 0.5
    discount: 0.03
    payoff: max(100 - mean(S), 0)
