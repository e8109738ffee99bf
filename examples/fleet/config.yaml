# Twelve pumps of one make, some tested often and some twice. The measurements are simulated:
# shutoff = 42 ± 1.5 m, friction = 9 m ± 20 %, and Student-t errors of 0.3 m with df = 4.
model: m1
data: {path: measurements.csv, observed: head}
simulator: {kind: python, function: "pump.py:head", inputs: [flow]}
parameters:
  shutoff:
    by: pump
    mean: {prior: normal, mean: 40, sd: 5}
    sd: {prior: half_normal, sd: 3}
  friction:
    by: pump
    scale: log
    mean: {prior: normal, mean: 2.3, sd: 0.5}
    sd: {prior: exponential, rate: 3}
noise: {family: student_t}
