import os
import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path
from xml.etree import ElementTree

import pytest

import roadfield
from energies.methods import METHODS, PhaseField
from roadfield.config import settings_from
from roadgraph.changes.rules import Rules

DOCS = Path(__file__).parents[2] / "docs"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)


def test_the_tutorial_runs_from_the_demo_on(tmp_path):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    script = "".join(blocks("tutorial.md", "sh"))
    done = subprocess.run(["sh", "-ec", script], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr
    assert str(tmp_path / "demo/report.html") in done.stdout
    figures = roadfield.open(tmp_path / "demo").run["evaluation"]
    assert min(figures[name] for name in ("new_quality", "apls_gain", "kept", "stale_removed", "moved_fixed")) > 0.85
    edits = ElementTree.parse(tmp_path / "changes.osc")
    assert all(edits.find(f"{action}/way") is not None for action in ("create", "modify", "delete"))
    assert roadfield.evaluate(tmp_path / "extracted", tmp_path / "demo/town/town-truth.gpkg").figures["quality"] > 0.9


def test_the_example_configuration_runs(site, old_map):
    (site.folder / "a.toml").write_text(blocks("configuration.md", "toml")[0])
    assert settings_from(site.folder / "a.toml", {}).max_offset == 30
    assert site.update(old_map, config=site.folder / "a.toml").run["parameters"]["rules"]["gap"] == 0


PAGES = dict.fromkeys(["coarse-to-fine", "directed", "crf", "snakes"], "other-methods.md") | {"rules": "changes.md"}


@pytest.mark.parametrize(("name", "kind"), [*METHODS.items(), ("rules", Rules)])
def test_every_tuning_key_is_documented(name, kind):
    page = (DOCS / PAGES.get(name, "methods.md")).read_text("utf-8")
    inherited = {each.name for each in fields(PhaseField)} if name == "coarse-to-fine" else {"widths"}
    keys = {each.name for each in fields(kind)} - inherited
    assert [key for key in keys if f"`{key}`" not in page] == []
