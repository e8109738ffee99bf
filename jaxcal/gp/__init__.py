"""Gaussian processes: kernels, factorisations, the emulator and its designs."""
