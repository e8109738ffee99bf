"""What is done with a calibration: forecasts, validation, comparison and screening."""
