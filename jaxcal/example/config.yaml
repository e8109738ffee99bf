# A PV test stand of about 1 kW in Nicosia. Edit this file, then: jaxcal check config.yaml
#
# Measured by the University of Cyprus and published with the IEA PVPS Task 13 benchmark (Lindig et
# al. 2021, doi:10.1002/pip.3397); hourly means from pvcopilot 0.1.1 (BSD-2-Clause). The source gives
# no geometry: the tilt, azimuth and area below are assumptions.

model: m1  # m1: the code; m3: with a discrepancy; m2 and m4: the same, with an emulator
seed: 0

data:
  path: nicosia.csv  # relative to this file
  observed: power
  time: {column: time, zone: "+02:00", label: center}  # label: start, center, end or instant
  # columns: {poa_global: "GPOA (W/m2)"}  # where the file's names differ
  # units: {power: kW}
  start: 2015-08-01
  end: 2015-10-25

simulator:
  kind: pv
  latitude: 35.145
  longitude: 33.410
  tilt: 27.5
  azimuth: 180  # clockwise from north
  area: 7.0  # m²

parameters:  # a prior calibrates a parameter; a number fixes it
  eta: {prior: normal, mean: 0.143, sd: 0.05, bounds: [0.04, 0.25]}  # efficiency
  mu_t: {prior: normal, mean: -0.4, sd: 0.1}  # temperature coefficient, %/K
  a_r: {prior: normal, mean: 0.17, sd: 0.06, bounds: [0.02, 0.4]}  # reflection loss
  n_t: 45  # nominal operating cell temperature, °C

noise: {kind: correlated}  # white noise would make energy totals far too certain
