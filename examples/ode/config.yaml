# An ODE with two outputs. The measurements are simulated: k1 = 0.12, k2 = 0.02, saturation = 60
# and feed0 = 100, with 5 % error on the feed and 1.5 mmol/L on the product, which is sampled less.
model: m1
data: {path: measurements.csv, observed: [feed, product]}
simulator: {kind: python, function: "reactor.py:concentrations", inputs: [minutes]}
parameters:
  k1: {prior: log_uniform, bounds: [0.01, 1]}
  k2: {prior: log_uniform, bounds: [0.001, 0.1]}
  saturation: {prior: lognormal, median: 50, sigma: 1}
  feed0: {prior: normal, mean: 100, sd: 5}
outputs:
  feed: {noise: {family: lognormal}}
