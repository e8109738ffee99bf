"""A heated room and its walls. `jaxcal init` builds room.fmu from this file, with PythonFMU."""

from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real

MEGA = 1e6
LONGEST_STEP = 60.0  # s


class Room(Fmi2Slave):
    def __init__(self, **keys):
        super().__init__(**keys)
        self.air_capacity = 1.0  # MJ/K
        self.wall_capacity = 10.0  # MJ/K
        self.to_walls = 300.0  # W/K
        self.to_outside = 80.0  # W/K
        self.heat = 0.0  # W
        self.outside = 5.0  # °C
        self.temperature = self.wall = 15.0
        fixed, discrete = Fmi2Variability.fixed, Fmi2Variability.discrete
        for name in ("air_capacity", "wall_capacity", "to_walls", "to_outside"):
            self.register_variable(Real(name, causality=Fmi2Causality.parameter, variability=fixed))
        self.register_variable(Real("heat", causality=Fmi2Causality.input, variability=discrete))
        self.register_variable(Real("outside", causality=Fmi2Causality.input))
        self.register_variable(Real("temperature", causality=Fmi2Causality.output))

    def rates(self, air, wall):
        inner = self.to_walls * (air - wall)
        outer = self.to_outside * (wall - self.outside)
        of_air = (self.heat - inner) / (MEGA * self.air_capacity)
        return of_air, (inner - outer) / (MEGA * self.wall_capacity)

    def do_step(self, current_time, step_size):
        """By the midpoint rule."""
        count = int(step_size // LONGEST_STEP) + 1
        step = step_size / count
        for _ in range(count):
            air, wall = self.rates(self.temperature, self.wall)
            air, wall = self.rates(self.temperature + step / 2 * air, self.wall + step / 2 * wall)
            self.temperature += step * air
            self.wall += step * wall
        return True
