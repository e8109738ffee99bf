from pathlib import Path

from swmm.toolkit import output, shared_enum, solver

solver.swmm_run("model/network.inp", "network.rpt", "network.out")
output.open(results := output.init(), "network.out")
last = output.get_times(results, shared_enum.Time.NUM_PERIODS) - 1
flow = output.get_link_series(results, 2, shared_enum.LinkAttribute.FLOW_RATE, 0, last)
depth = output.get_node_series(results, 1, shared_enum.NodeAttribute.INVERT_DEPTH, 0, last)
for name, values in (("flow", flow), ("depth", depth)):
    lines = [f"{2 * step},{value}\n" for step, value in enumerate(values, 1)]
    Path(f"{name}.csv").write_text(f"minutes,{name}\n" + "".join(lines))
