# A drainage network in EPA's SWMM, which `pip install swmm-toolkit` provides. The flow to the brook
# and the depth at the second junction were measured in one storm.
# The measurements are simulated: paved = 55, width = 120, storage = 1.5, roughness = 0.014, with
# noise of 4 l/s and 5 mm.
model: m1
data: {path: measurements.csv, observed: [flow, depth]}
simulator:
  kind: command
  command: ["{python}", run_swmm.py]
  template: [model/network.inp]
  copied: [model/rain.dat]
  output_file: [flow.csv, depth.csv]
  axis: minutes
parameters:
  paved: {prior: normal, mean: 50, sd: 12, bounds: [10, 95]}
  width: {prior: lognormal, median: 150, sigma: 0.5}
  storage: {prior: lognormal, median: 1.2, sigma: 0.5}
  roughness: {prior: lognormal, median: 0.013, sigma: 0.2}
inference: {max_runs: 400}
