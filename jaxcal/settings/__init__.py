"""The settings that the library and the config share. Light to import: no JAX, no NumPy."""
