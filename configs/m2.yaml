# An emulator of 60 runs of the code, with no discrepancy.
model: m2
seed: 0
data:
  path: ../jaxcal/example/nicosia.csv
  observed: power
  time: {column: time, zone: "+02:00", label: center}
  start: 2015-08-01
  end: 2015-10-25
simulator: {kind: pv, latitude: 35.145, longitude: 33.410, tilt: 27.5, azimuth: 180, area: 7.0}
parameters:
  eta: {prior: normal, mean: 0.143, sd: 0.05, bounds: [0.04, 0.25]}
  mu_t: {prior: normal, mean: -0.4, sd: 0.1}
  a_r: {prior: normal, mean: 0.17, sd: 0.06, bounds: [0.02, 0.4]}
emulator: {runs: 50, sequential_runs: 10, likelihood: full}
inference: {method: auto, min_ess: 400}
