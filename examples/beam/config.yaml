# A table of runs of a cantilever model. All is simulated: the beam has a modulus of 70 GPa,
# a clamp that gives a little, which the model leaves out, and noise of 0.05 mm.
model: m4
data: {path: measurements.csv, observed: deflection}
simulator: {kind: runs, path: runs.csv, inputs: [load, length], output: deflection}
parameters:
  modulus: {prior: uniform, bounds: [55, 85]}
discrepancy: {sd: {prior: half_normal, sd: 0.2}}
validation: {folds: 5}
