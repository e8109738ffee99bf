# M4, with the choices of Carmassi et al. See docs/results.md.
model: m4
seed: 0
data:
  path: ../../jaxcal/example/nicosia.csv
  observed: power
  time: {column: time, zone: "+02:00", label: center}
  start: 2015-08-01
  end: 2015-10-25
simulator: {kind: pv, latitude: 35.145, longitude: 33.410, tilt: 27.5, azimuth: 180, area: 7.0}
parameters:
  eta: {prior: normal, mean: 0.143, sd: 0.05, bounds: [0.04, 0.25]}
  mu_t: {prior: normal, mean: -0.4, sd: 0.1}
  a_r: {prior: normal, mean: 0.17, sd: 0.06, bounds: [0.02, 0.4]}
emulator:
  runs: 50
  sequential_runs: 0
  criterion: expected_improvement
  design: pca
  inputs: [hour, poa_global, temp_air]
  kernel: matern52
  mean: linear
  isotropic: true
discrepancy:
  kernel: gaussian
  inputs: [hour, poa_global, temp_air]
  # The paper's scale is 1 W², far below this plant's structural error; 50 W² replaces it.
  variance: {prior: gamma, shape: 3, scale: 50}
  lengthscale: {prior: uniform, bounds: [0, 1]}
noise:
  variance: {prior: gamma, shape: 2, scale: 169}
