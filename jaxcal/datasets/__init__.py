"""From files or arrays to the data of a calibration, and to the rows of a prediction."""
