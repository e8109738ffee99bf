# A program that writes eight hours of temperatures in one run. The first four hours were measured.
# The measurements are simulated: conductivity = 0.9, transfer = 8, noise of 0.2 °C.
model: m2
data: {path: measurements.csv, observed: [middle, inner]}
simulator:
  kind: command
  command: [python3, wall.py, "{conductivity}", "{transfer}"]
  output_file: history.csv
  axis: minutes
  timeout: 60
parameters:
  conductivity: {prior: uniform, bounds: [0.3, 2]}
  transfer: {prior: uniform, bounds: [3, 20]}
emulator: {runs: 10, sequential_runs: 12}
