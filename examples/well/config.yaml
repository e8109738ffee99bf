# well.pst has 2 adjustable parameters, 0 tied and 1 fixed. 12 observations are fitted, and 2 only
# predicted.
# Each error's sd is one over its weight. If the weights only balance the groups, give the real
# errors in the column sd.
# Each prior is normal about the initial value, and cut at the bounds; its bounds span 4 sd.
# Not carried over: the sections parameter groups, which steer PEST's own solvers.
# Not carried over: the solver's settings in the control data.
model: m1
data: {path: observations.csv, observed: value}
simulator:
  kind: pest
  path: case/well.pst
  command: [python3 theis.py]  # lines for the shell
  copied: [theis.py]  # move large files that are only read to `linked`
noise: {sd_column: sd}
inference: {max_runs: 300}
quantities:
  near_year: 'value[near_year]'
  far_year: 'value[far_year]'
parameters:
  trans: {prior: lognormal, median: 300.0, sigma: 1.151292546, bounds: [30.0, 3000.0]}
  stor: {prior: lognormal, median: 0.0001, sigma: 1.72693882, bounds: [1.0e-05, 0.01]}
  rate: 800.0
