"""The files of a PEST case."""
