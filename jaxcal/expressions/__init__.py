"""The small language of constraints. Nothing in it is ever run as Python."""
