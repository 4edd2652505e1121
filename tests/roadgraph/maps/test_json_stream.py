import pytest

from roadgraph.maps.formats.json_stream import FeatureStream

FEATURE = '{"type": "Feature", "properties": {"width": 7}, "geometry": null}'
COLLECTION = f'{{"type": "FeatureCollection", "features": [{FEATURE}]}}'


def features_in(folder, text):
    (folder / "map.geojson").write_text(text)
    return list(FeatureStream(str(folder / "map.geojson")))


@pytest.mark.parametrize(
    ("text", "count"),
    [
        (COLLECTION.replace(FEATURE, ""), 0),
        (COLLECTION.replace("7", "NaN"), 1),
        (f"\x1e{COLLECTION}\n\x1e{COLLECTION}\n{FEATURE}", 3),
    ],
)
def test_every_feature_is_read(tmp_path, text, count):
    assert len(features_in(tmp_path, text)) == count


@pytest.mark.parametrize(
    "text",
    [COLLECTION.replace(f"[{FEATURE}]", FEATURE), COLLECTION + '\n{"properties": {}, "geometry": null}'],
    ids=["features are no list", "an object has no type"],
)
def test_nothing_is_passed_over_in_silence(tmp_path, text):
    with pytest.raises(ValueError, match="neither a Feature nor a FeatureCollection"):
        features_in(tmp_path, text)
