import gc
import os
import shutil
import sys
import tempfile
import warnings
from importlib import metadata
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings

from jaxcal.cli import main

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def quick_to_compile():
    yield "--xla_backend_optimization_level=1"
    yield "--xla_llvm_disable_expensive_passes=true"
    if metadata.version("jaxlib").startswith("0.10."):
        yield "--xla_cpu_use_fusion_emitters=false"
        yield "--xla_cpu_parallel_codegen_split_count=1"


def pytest_configure(config):
    """The suite's time is mostly compilation, so its processes share one cache."""
    gc.set_threshold(200_000)  # as the command line does: tracing makes many objects
    if "PYTEST_XDIST_WORKER" not in os.environ:
        cache = tempfile.mkdtemp()
        config.add_cleanup(lambda: shutil.rmtree(cache, ignore_errors=True))
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", cache)
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
        os.environ.setdefault("XLA_FLAGS", " ".join(quick_to_compile()))


@pytest.fixture
def float64():
    from jaxcal.runtime.compute import computing

    with computing():
        yield


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Runs the command line in this process, from a scratch folder."""
    monkeypatch.setenv("JAXCAL_CACHE", "off")
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["jaxcal", *map(str, arguments)])
        with warnings.catch_warnings(), pytest.raises(SystemExit) as ended:
            main.main()
        out, err = capsys.readouterr()
        return SimpleNamespace(status=ended.value.code, out=out, err=err)

    return call


@pytest.fixture
def reference_data():
    from benchmarks.plants import REFERENCE

    def path(name) -> Path:
        if not (REFERENCE / name).exists():
            pytest.skip(f"{name} is not shipped; set JAXCAL_DATA to a folder that holds it")
        return REFERENCE / name

    return path
