"""Functional Mock-up Units, through FMPy."""
