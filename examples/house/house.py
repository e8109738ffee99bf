"""A house as three stores of heat: the air, the walls and a radiator.

It takes a millisecond, and stands here for a building simulation that takes a minute.
"""

import numpy as np

AIR, RADIATOR = 1.0, 0.3  # heat capacities, in kWh/K


def temperatures(x, theta):
    inner, outer = theta["inner"], theta["outer"]
    radiator, windows = theta["radiator"], theta["windows"]
    conductances = np.array(
        [
            [inner + radiator + windows, -inner, -radiator],
            [-inner, inner + outer, 0],
            [-radiator, 0, radiator],
        ]
    )
    capacities = np.array([AIR, theta["wall_capacity"], RADIATOR])
    step = np.linalg.inv(np.diag(capacities) + conductances)  # implicit, of one hour
    states = [np.full(3, 18.0)]
    for outside, sun, heat in zip(x["outside"], x["sun"], x["heat"], strict=True):
        gains = [windows * outside + theta["aperture"] * sun, outer * outside, heat]
        states.append(step @ (capacities * states[-1] + np.array(gains)))
    air, wall, _ = np.transpose(states[1:])
    return {"air": air, "wall": wall}
