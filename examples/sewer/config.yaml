# A program that writes the flows at three junctions during a storm. Only the outlet was measured.
# The measurements are simulated: north_runoff = 0.55, south_runoff = 0.35, lag = 15, noise of 5 l/s.
model: m1
data: {path: measurements.csv, observed: flow}
simulator:
  kind: command
  command: [python3, sewer.py, storm.inp]
  template: storm.inp
  output_file: flows.csv
  key: junction
  axis: minutes
parameters:
  north_runoff: {prior: normal, mean: 0.5, sd: 0.12, bounds: [0, 1]}
  south_runoff: {prior: normal, mean: 0.4, sd: 0.12, bounds: [0, 1]}
  lag: {prior: lognormal, median: 20, sigma: 0.5}
quantities:
  peak: max(flow)
  cubic_metres: integral(flow) * 60 / 1000
inference: {max_runs: 200}
