"""Fuzz the readers of PEST's files, with Atheris: python -m tests.fuzz_pest -max_total_time=600"""

import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["jaxcal.pest", "jaxcal.starters"]):
    from tests.pest_cases import CLASSIC, OUTPUT, VERSION_2, opens_or_names_its_place

FILES = [(case, name) for case in (CLASSIC, VERSION_2) for name in (*case, "out.txt")]


def one_input(data):
    """Its first byte chooses a file of a sound case, and the rest takes that file's place."""
    if data:
        case, name = FILES[data[0] % len(FILES)]
        with tempfile.TemporaryDirectory() as folder:
            opens_or_names_its_place(Path(folder), case | {name: data[1:]})


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as corpus:
        for number, (case, name) in enumerate(FILES):
            Path(corpus, str(number)).write_bytes(bytes([number]) + case.get(name, OUTPUT).encode())
        seeds = ",".join(map(str, Path(corpus).iterdir()))
        atheris.Setup([*sys.argv, f"-seed_inputs={seeds}", "-max_len=2000"], one_input)
        atheris.Fuzz()
