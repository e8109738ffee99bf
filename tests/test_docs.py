"""The examples in the README and the docs work as written."""

import re
import runpy
import shlex
from pathlib import Path
from typing import get_args

import pytest

import jaxcal
from jaxcal.config import schema
from jaxcal.config.loading import load_config
from jaxcal.config.safe_yaml import parse
from jaxcal.settings.base import Settings
from tests.cases import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SLOW = ["tutorial.md", "decision.md"]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def having(language):
    pages = [page for page in PAGES if blocks(page, language)]
    marked = [pytest.param(page, marks=[pytest.mark.slow] * (page.name in SLOW)) for page in pages]
    return pytest.mark.parametrize("page", marked, ids=lambda page: page.name)


@having("python")
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "example.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    assert runpy.run_path("example.py")["fit"].converged


@having("sh")
def test_commands(page, cli):
    text, printed = page.read_text(encoding="utf-8"), ""
    for name, content in re.findall(r'```yaml title="(.*?)"\n(.*?)```', text, re.DOTALL):
        Path(name).write_text(content, encoding="utf-8")
    for line in "".join(blocks(page, "sh")).splitlines():
        program, *words = shlex.split(line, comments=True)
        done = cli(*words)
        assert (program, done.status) == ("jaxcal", 0), done.err
        printed += done.out + done.err
    for block in blocks(page, "text"):
        assert block.strip() in printed


@having("yaml")
def test_configs(page, monkeypatch):
    monkeypatch.chdir(ROOT / "jaxcal/example")
    for block in blocks(page, "yaml"):
        assert load_config("config.yaml", parse(block, page.name)[0]).parameters


READING = ("config.md", "Reading a file")
RUNS = ("your-own-code.md", "Runs and their folders")
# The headings under which each section's keys are listed, in the first column of a table.
HOMES = {
    "Config": [("config.md", "Config and commands")],
    "Data": [("config.md", "`data`"), READING],
    "Source": [READING],
    "Time": [("config.md", "Time")],
    "Quality": [("pv.md", "Screening")],
    "Workers": [("config.md", "`executor`")],
    **{
        name: [("config.md", f"`{name.lower()}`")]
        for name in ("Noise", "Discrepancy", "Emulator", "Inference", "Validation")
    },
    "PVCode": [("pv.md", "The plant")],
    "Tracker": [("pv.md", "Trackers")],
    "PythonCode": [("your-own-code.md", "A Python function")],
    "CommandSimulator": [("your-own-code.md", "An external program"), RUNS],
    "FMUSimulator": [("existing-models.md", "An FMU"), RUNS],
    "PestSimulator": [("existing-models.md", "A PEST case"), RUNS],
    "RunsCode": [("your-own-code.md", "A table of runs"), READING],
}
UNUSED = (type(None), tuple[()])  # the types of keys that a kind has no use for
PARTS_OF_OTHERS = {"Output": "Config", "PVArray": "PVCode"}


def sections_of(annotation):
    if isinstance(annotation, type) and issubclass(annotation, Settings):
        yield annotation
        for field in annotation.model_fields.values():
            yield from sections_of(field.annotation)
    for part in get_args(annotation):
        yield from sections_of(part)


def listed(name):
    for page, heading in HOMES[name]:
        text = (ROOT / "docs" / page).read_text(encoding="utf-8")
        section = re.search(rf"(?ms)^#+ {re.escape(heading)}$(.*?)(?=^#+ |\Z)", text)[1]
        table = re.search(r"(?m)^\|---.*\n((?:\|.*\n)+)", section)[1]
        for line in table.splitlines():
            yield from re.findall(r"`(\w+)`", line.split("|")[1])


def test_each_sections_table_lists_exactly_its_keys():
    for kind in {
        own for top in (schema.Config, *schema.CODES.values()) for own in sections_of(top)
    }:
        if whole := PARTS_OF_OTHERS.get(kind.__name__):
            assert kind.model_fields.keys() <= set(listed(whole))
        else:
            keys = {key for key, own in kind.model_fields.items() if own.annotation not in UNUSED}
            assert set(listed(kind.__name__)) == keys, kind


def test_the_reference_has_every_public_name_and_the_readmes_links_lead_somewhere():
    reference = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    assert {*re.findall(r"(?m)^:::.*\.(\w+)$", reference), "__version__"} == set(jaxcal.__all__)
    for target in re.findall(r"\]\(([^):#]+)[)#]", PAGES[0].read_text(encoding="utf-8")):
        assert (ROOT / target).exists(), target
