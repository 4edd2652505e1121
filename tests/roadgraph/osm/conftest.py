import pytest

from tests.roadgraph.osm.extracts import Data, after_osmium, export_of


@pytest.fixture
def edit(tmp_path):
    def edit(drawing, *changes, **options):
        extract = drawing.write(tmp_path / "old.osm.pbf", **options)
        export = export_of(extract, *changes)
        new = after_osmium(extract, export.osm_change(), whole="outside" not in options)
        return new, new.differing_from(Data(extract)), export

    return edit
