"""The simulator protocol, and the simulators that wrap a user's code."""
