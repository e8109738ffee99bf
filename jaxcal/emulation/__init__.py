"""Emulators of a costly code: where to run it, how to fit them, and how far to trust them."""
