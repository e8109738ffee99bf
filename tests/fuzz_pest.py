"""Fuzz the readers of PEST's files, with Atheris: python -m tests.fuzz_pest -max_total_time=600"""

import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["jaxcal"]):
    from tests.pest_cases import CLASSIC, OUTPUT, VERSION_2, opens_or_names_its_place


def one_input(data):
    """It gives some edits to the files of a sound case."""
    edits = atheris.FuzzedDataProvider(data)
    case = edits.PickValueInList([CLASSIC, VERSION_2]) | {"out.txt": OUTPUT}
    files = {name: text.encode() for name, text in case.items()}
    while edits.remaining_bytes():
        name = edits.PickValueInList(sorted(files))
        start = edits.ConsumeIntInRange(0, len(files[name]))
        end = start + edits.ConsumeIntInRange(0, 40)
        new = edits.ConsumeBytes(edits.ConsumeIntInRange(0, 12))
        files[name] = files[name][:start] + new + files[name][end:]
    with tempfile.TemporaryDirectory() as folder:
        opens_or_names_its_place(Path(folder), files)


if __name__ == "__main__":
    atheris.Setup([*sys.argv, "-max_len=64", "-len_control=0"], one_input)
    atheris.Fuzz()
