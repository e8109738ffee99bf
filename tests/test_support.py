"""Walk the manual's table of what works with what. `benchmarks seeds` calibrates every cell."""

import pytest

import jaxcal
from jaxcal.result import Result
from jaxcal.settings.families import FAMILIES
from tests import support

CELLS = support.cells()
CALIBRATED = [
    ("poisson", "m2"),
    ("gamma", "whole runs"),
    ("negative_binomial", "correlated noise"),
    ("your own family", "censoring"),
]


class PosedError(Exception):
    """The problem passed every check, and the calibration would now begin."""


@pytest.mark.parametrize("line", dict.fromkeys(line for line, _ in CELLS))
def test_each_cell_is_taken_or_refused_with_its_reason(line, monkeypatch):
    def stop(*_):
        raise PosedError

    monkeypatch.setattr(Result, "_of", stop)
    for (its_line, column), reason in CELLS.items():
        if its_line == line:
            with pytest.raises(jaxcal.InputError if reason else PosedError, match=reason):
                jaxcal.calibrate(**support.arguments(line, column))


def test_the_table_has_every_family():
    assert FAMILIES.keys() <= {line for line, _ in CELLS}


@pytest.mark.slow
@pytest.mark.parametrize("cell", CALIBRATED, ids=" with ".join)
def test_some_cells_are_calibrated_stored_and_predicted(cell, tmp_path):
    found = support.outcome(*cell, tmp_path)
    assert found.pop("converged") and not found.pop("warnings") and max(found.values()) < 3
