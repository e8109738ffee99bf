"""What may be wrong with a fit, in words, and what to do about it."""
