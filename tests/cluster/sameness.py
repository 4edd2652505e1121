import numpy as np
import shapely


def assert_same(result, expected):
    """The same mosaic and the same network, bit for bit."""
    for plane in ("probability", "phase", "mask"):
        assert np.array_equal(result.mosaic[plane], expected.mosaic[plane], equal_nan=True)
    assert shapely.to_wkb(result.roads.geometry).tolist() == shapely.to_wkb(expected.roads.geometry).tolist()
    assert expected.run["kilometres"]["added"] > 0


def assert_seamless(tiled, whole):
    masks = [each.mosaic["mask"].values for each in (tiled, whole)]
    assert (masks[0] != masks[1]).sum() <= masks[0].size / 100_000
    lengths = [each.roads.length.sum() for each in (tiled, whole)]
    assert abs(lengths[0] - lengths[1]) <= 0.001 * lengths[1]
