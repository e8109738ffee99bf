"""The kinds of simulator that are built on the public seam, and what they share."""
