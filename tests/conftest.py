import os
from pathlib import Path

import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

import roadfield
from roadfield.cli import main
from roadfield.demo.town import Town
from tests.drawing import NEW_STREETS, RING, RING_WITH_LANE, Site, road_frame

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
os.environ.setdefault("ROADFIELD_CACHE", str(Path(__file__).parents[1] / ".pytest_cache/roadfield"))


@pytest.fixture
def site(tmp_path):
    return Site.showing(tmp_path, RING + NEW_STREETS)


@pytest.fixture
def old_map(tmp_path):
    names = ["North", "East", "South", "West", "Lane"]
    road_frame(RING_WITH_LANE, road_id=range(5), name=names).to_file(tmp_path / "old.gpkg")
    return tmp_path / "old.gpkg"


@pytest.fixture(scope="session")
def town(tmp_path_factory):
    return Town.at(tmp_path_factory.mktemp("town")).draw(size=640)


@pytest.fixture(scope="session")
def network_model(town):
    """Briefly trained, which is enough for a drawn town."""
    return roadfield.fit(town.scene, town.old_map, town.scene.with_name("network"), steps=30, workers=2, progress=False)


@pytest.fixture
def cli():
    return lambda *arguments: CliRunner().invoke(main, [str(each) for each in arguments], catch_exceptions=False)


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("ROADFIELD_DATA"):
        pytest.skip("ROADFIELD_DATA does not name the real data")
    return Path(os.environ["ROADFIELD_DATA"])
