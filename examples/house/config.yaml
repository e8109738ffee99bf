# A costly code with six parameters, calibrated within a budget of runs. The measurements are
# simulated, with noise of 0.2 °C: inner = 0.8, outer = 0.12, radiator = 0.3, windows = 0.06 (all in
# kW/K), wall_capacity = 9 kWh/K and aperture = 4 m².
model: m1
data: {path: measurements.csv, observed: [air, wall]}
simulator: {kind: python, function: "house.py:temperatures", inputs: [outside, sun, heat]}
parameters:
  inner: {prior: lognormal, median: 1, sigma: 0.6}
  outer: {prior: lognormal, median: 0.15, sigma: 0.6}
  radiator: {prior: lognormal, median: 0.25, sigma: 0.6}
  windows: {prior: lognormal, median: 0.08, sigma: 0.6}
  wall_capacity: {prior: lognormal, median: 12, sigma: 0.6}
  aperture: {prior: lognormal, median: 3, sigma: 0.6}
inference: {max_runs: 400, run_seconds: 60}
