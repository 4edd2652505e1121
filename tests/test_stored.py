"""What earlier releases wrote must open whole. Add an archive for each release, written by it, and change none."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import roadfield
from cluster.inputs.model import Model


@pytest.fixture(params=sorted(Path(__file__).with_name("stored").glob("*.zip")), ids=lambda path: path.stem)
def stored(request, tmp_path):
    shutil.unpack_archive(request.param, tmp_path)
    return tmp_path


def test_a_stored_run_opens_and_applies(stored):
    result = roadfield.open(stored)
    assert result.mosaic["mask"].rio.crs == result.roads.crs
    assert result.mosaic["probability"].where(result.mosaic["mask"]).mean() > 0.8
    assert set(result.changes["change"]) >= {"added", "removed"}
    applied, roads = result.apply(), result.roads
    # Before format 3, only a new road named its change.
    applied["rf_change_id"] = applied["rf_change_id"].where(roads["rf_change_id"].notna())
    assert applied.equals(roads)
    assert "added" in result.summary()


def test_a_stored_model_gives_the_same_log_odds(stored):
    for path in sorted(stored.glob("*.safetensors")):
        image, expected = (np.load(path.with_suffix(f".{name}.npy")) for name in ("image", "log-odds"))
        assert Model.load(str(path)).log_odds(image) == pytest.approx(expected, abs=1e-3)
    assert path.stem == "network"


def test_a_newer_format_is_refused_and_not_misread(stored):
    record = stored / "run.json"
    record.write_text(re.sub(r'"format_version": \d+', '"format_version": 99', record.read_text(), count=1))
    with pytest.raises(roadfield.InputError, match="newer Roadfield"):
        roadfield.open(stored)
