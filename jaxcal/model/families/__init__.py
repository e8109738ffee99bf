"""The distributions of a measurement. `settings/families.py` lists them, and each has a file."""

from importlib import import_module

from jaxcal.model.families.base import Family


def family_named(name: str | Family) -> Family:
    """That of the user is already at hand."""
    return name if isinstance(name, Family) else import_module(f"{__name__}.{name}").FAMILY
