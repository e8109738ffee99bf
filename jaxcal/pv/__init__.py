"""The photovoltaic simulator and the screening of its measurements."""
