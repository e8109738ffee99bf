"""The distributions of a measurement. `settings/families.py` lists them, and each has a file."""

from importlib import import_module

from jaxcal.model.families.base import Family


def family_named(name: str) -> Family:
    return import_module(f"{__name__}.{name}").FAMILY
