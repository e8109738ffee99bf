"""The examples in the README and the docs work as written."""

import re
import runpy
import shlex
import shutil
from typing import get_args

import pytest

from jaxcal.config import schema
from jaxcal.config.loading import load_config
from jaxcal.config.safe_yaml import parse
from jaxcal.settings.base import Settings
from tests.cases import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def having(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@having("python")
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "example.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    assert runpy.run_path("example.py")["fit"].converged


@having("sh")
def test_commands(page, cli):
    shutil.copytree(ROOT / "examples", "examples")
    lines = "".join(blocks(page, "sh")).splitlines()
    assert all(line.startswith("jaxcal ") for line in lines)
    for line in lines:
        done = cli(*shlex.split(line, comments=True)[1:])
        assert done.status == 0, done.err


@having("yaml")
def test_configs(page, monkeypatch):
    monkeypatch.chdir(ROOT / "jaxcal/example")
    for block in blocks(page, "yaml"):
        assert load_config("config.yaml", parse(block, page.name)[0]).parameters


def keys_of(annotation):
    if isinstance(annotation, type) and issubclass(annotation, Settings):
        for name, field in annotation.model_fields.items():
            yield name
            yield from keys_of(field.annotation)
    for part in get_args(annotation):
        yield from keys_of(part)


def test_every_config_key_is_documented_and_every_link_leads_somewhere():
    texts = {page: page.read_text(encoding="utf-8") for page in PAGES}
    words = set(
        re.findall(
            r"\w+", " ".join(re.findall(r"`([^`]+)`", " ".join(texts.values()).replace("```", "`")))
        )
    )
    assert {
        key for kind in (schema.Config, *schema.CODES.values()) for key in keys_of(kind)
    } <= words
    for page, text in texts.items():
        for target in re.findall(r"\]\(([^):#]+)[)#]", text):
            assert (page.parent / target).exists(), (page.name, target)
