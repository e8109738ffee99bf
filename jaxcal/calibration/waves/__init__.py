"""The posterior of a costly code, from runs that go out in waves."""
