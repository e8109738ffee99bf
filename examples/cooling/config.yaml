# An external program. The measurements are simulated: h = 12, emissivity = 0.7, noise of 0.8 °C.
model: m2
data: {path: measurements.csv, observed: temperature}
simulator:
  kind: command
  command: [python3, cool.py, case.ini]
  template: case.ini
  inputs: [start, minutes]
  timeout: 60
parameters:
  h: {prior: uniform, bounds: [5, 20]}
  emissivity: {prior: uniform, bounds: [0.3, 1]}
emulator: {runs: 40, sequential_runs: 10}
