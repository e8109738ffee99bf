"""The small language of constraints and quantities. Nothing in it is ever run as Python."""
