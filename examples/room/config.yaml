# An FMU of a heated room, with two days of readings at uneven times.
# The measurements are simulated: air_capacity = 0.8, wall_capacity = 12, to_walls = 350,
# to_outside = 70, with noise of 0.1 K.
model: m1
data: {path: measurements.csv, observed: temperature}
simulator: {kind: fmu, path: room.fmu, inputs: [heat, outside], axis: seconds}
parameters:
  air_capacity: {prior: lognormal, median: 1, sigma: 0.5}
  wall_capacity: {prior: lognormal, median: 10, sigma: 0.5}
  to_walls: {prior: lognormal, median: 300, sigma: 0.5}
  to_outside: {prior: lognormal, median: 80, sigma: 0.5}
inference: {max_runs: 300}
