"""Convert declared units to W, W/m² and °C."""

import re
import unicodedata

QUANTITY_OF = {
    **dict.fromkeys(("ghi", "dhi", "dni", "poa_global"), "W/m²"),
    **dict.fromkeys(("temp_air", "temp_module"), "°C"),
}

# For each target: spelling -> (factor, offset, whether the value is a sum over the time step).
_CONVERSIONS: dict[str, dict[str, tuple[float, float, bool]]] = {
    "W": {
        **dict.fromkeys(("w", "watt", "watts", "wdc", "wac"), (1, 0, False)),
        **dict.fromkeys(("kw", "kwdc", "kwac"), (1e3, 0, False)),
        "mw": (1e6, 0, False),
        "wh": (3600, 0, True),
        "kwh": (3.6e6, 0, True),
        "mwh": (3.6e9, 0, True),
    },
    "W/m²": {
        "wm": (1, 0, False),
        "kwm": (1e3, 0, False),
        "whm": (3600, 0, True),
        "kwhm": (3.6e6, 0, True),
        "jm": (1, 0, True),
        "kjm": (1e3, 0, True),
        "mjm": (1e6, 0, True),
    },
    "°C": {
        **dict.fromkeys(("c", "celsius"), (1, 0, False)),
        **dict.fromkeys(("f", "fahrenheit"), (5 / 9, -160 / 9, False)),
        **dict.fromkeys(("k", "kelvin"), (1, -273.15, False)),
    },
}


def conversion(unit: str, target: str) -> tuple[float, float, bool] | None:
    """Only letters count, since exports mangle ° and ² in every possible way."""
    if unit.strip() == "mW" and target == "W":
        return 1e-3, 0, False
    folded = unicodedata.normalize("NFKC", unit.replace("º", "")).lower()
    letters = re.sub(r"deg(?:rees?)?|sq|[^a-z]", "", folded)
    return _CONVERSIONS[target].get(letters)


def known_units(target: str) -> str:
    return {"W": "W, kW, MW, Wh, kWh", "W/m²": "W/m2, kW/m2, Wh/m2, J/m2"}.get(target, "C, F, K")
