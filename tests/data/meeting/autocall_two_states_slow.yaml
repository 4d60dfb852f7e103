kind: stopping
T: 2
constants: {r: 3%, sigma: 25%}
curves:
  up: {at: [0, 100], values: [0, 1], shape: steps}
  down: {at: [0, 70], values: [1, 0], shape: steps}
discount: r
states:
  S: {start: 100, drift: r * S, volatility: sigma * S}
  alive: {start: 1, volatility: 0}
events:
  observe: {at: {every: 1/4}, pay: alive * up(S) * (100 + 8 * t), set: {alive: alive * (1 - up(S))}}
terminal: alive * (100 - down(S) * max(100 - S, 0))
