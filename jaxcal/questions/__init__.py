"""Questions to a result: joint paths, the quantities made of them, and what to measure next."""
