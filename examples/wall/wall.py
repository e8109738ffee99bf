"""A stand-in for a slow solver: heat flowing through a wall after its outer face is heated."""

import sys
from pathlib import Path

conductivity, transfer = map(float, sys.argv[1:3])  # W/(m K); W/(m² K), at the inner face

THICKNESS, CAPACITY, CELLS = 0.1, 1.6e6, 11  # m, J/(m³ K)
ROOM, HEATED, STEP = 20.0, 80.0, 5.0  # °C, °C, s
WIDTH = THICKNESS / CELLS

cells, lines = [ROOM] * CELLS, ["minutes,middle,inner,heat_loss"]
for step in range(int(8 * 3600 / STEP) + 1):
    loss = (cells[-1] - ROOM) / (1 / transfer + WIDTH / 2 / conductivity)
    if step * STEP % 240 == 0:
        inner = ROOM + loss / transfer
        lines.append(f"{step * STEP / 60:g},{cells[CELLS // 2]:.5f},{inner:.5f},{loss:.4f}")
    flows = [2 * conductivity * (HEATED - cells[0]) / WIDTH]
    flows += [conductivity * (cells[n] - cells[n + 1]) / WIDTH for n in range(CELLS - 1)]
    flows.append(loss)
    cells = [
        own + (flows[n] - flows[n + 1]) * STEP / CAPACITY / WIDTH for n, own in enumerate(cells)
    ]
Path("history.csv").write_text("\n".join(lines) + "\n")
