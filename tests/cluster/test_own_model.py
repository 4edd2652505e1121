"""A user's own segmentation model, as an ONNX file or as an object."""

import numpy as np
import onnx
import pytest
import shapely
from distributed import Client
from onnx import TensorProto, helper, numpy_helper
from scipy.special import expit, softmax

import roadfield
from roadfield import InputError
from tests.cluster.clusters import IN_THREADS
from tests.drawing import NEW_STREETS, RING, RING_WITH_LANE, Site, distance_from, lengths, photograph, road_frame

SHOWN = [*RING, *NEW_STREETS]
SHAPE = (300, 400)
ON_THE_ROADS = distance_from(SHOWN, SHAPE) < 2
OFF_THE_ROADS = distance_from(SHOWN, SHAPE) > 8


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return Site.showing(tmp_path_factory.mktemp("own"), SHOWN, image=photograph(SHOWN, SHAPE))


def bright(images):
    return 30 * (images[:, :1] - 0.5)


def saved_as_onnx(path, shape=("n", 3, "h", "w"), last=None):
    """`bright` as a convolution."""
    weights = np.zeros((1, shape[1], 1, 1), np.float32)
    weights[0, 0] = 30
    nodes = [helper.make_node("Conv", ["images", "weights", "bias"], ["logits"])]
    nodes.append(helper.make_node(last or "Identity", ["logits"], ["roads"]))
    graph = helper.make_graph(
        nodes,
        "bright",
        [helper.make_tensor_value_info("images", TensorProto.FLOAT, shape)],
        [helper.make_tensor_value_info("roads", TensorProto.FLOAT, None)],
        [numpy_helper.from_array(weights, "weights"), numpy_helper.from_array(np.float32([-15]), "bias")],
    )
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=9), path)
    return path


def test_a_u_net_from_pytorch_gives_the_same_changes_however_it_is_run(site):
    torch = pytest.importorskip("torch")
    from tests.cluster.u_net import trained_u_net

    network = trained_u_net(photograph(SHOWN, SHAPE) / 255, distance_from(SHOWN, SHAPE) < 3.5)
    free = {"images": {2: "rows", 3: "columns"}}
    path = site.folder / "u-net.onnx"
    torch.onnx.export(network, torch.zeros(1, 3, 64, 64), path, input_names=["images"], dynamic_axes=free, dynamo=False)

    with Client(n_workers=2, **IN_THREADS):
        first, *others = (
            site.update(RING_WITH_LANE, f"{name}-{tile}", probability=None, model=model, tile=tile, workers=None)
            for name, model, tile in (("onnx", path, 128), ("onnx", path, 512), ("object", network, 128))
        )
    assert first.run["plan"]["workers"] == 2
    assert lengths(first)["added"] == pytest.approx(310, rel=0.05)
    assert lengths(first)["removed"] == pytest.approx(120, rel=0.05)
    for other in others:
        assert other.changes[["change", "accept"]].equals(first.changes[["change", "accept"]])
        assert shapely.hausdorff_distance(other.changes.geometry.values, first.changes.geometry.values).max() < 0.05


@pytest.mark.parametrize("gain", [0.1, 5])
def test_a_timid_or_an_overconfident_model_decides_like_any_other(site, gain):
    def model(images):
        return gain * bright(images) - 1

    result = site.update(RING_WITH_LANE, f"gain-{gain}", probability=None, model=model)
    assert lengths(result)["added"] == pytest.approx(310, rel=0.05)
    assert lengths(result)["removed"] == pytest.approx(120, rel=0.05)


def three_classes(images):
    return softmax(np.concatenate([0 * bright(images), 0 * bright(images) - 9, bright(images)], axis=1), axis=1)


@pytest.mark.parametrize(
    ("model", "segmenter"),
    [
        (lambda images: expit(bright(images)), {"activation": "sigmoid"}),
        (three_classes, {"activation": "softmax", "class": 2}),
        (lambda images: (bright(images) > 0).astype(np.int64)[:, 0], {}),
        (lambda images: bright(images)[..., ::2, ::2], {}),
        (lambda images: bright(images[:, 2:] / 255), {"scale": 1, "bands": ["blue", "green", "red"]}),
        (lambda images: 6 * images[:, :1], {"mean": 0.5, "std": [0.2, 1, 1]}),
        (lambda images: bright(images.reshape(1, 3, 96, 96)), {"size": 96, "halo": 8, "resolution": 0.5}),
    ],
)
def test_the_configuration_says_what_it_takes_and_returns(site, model, segmenter):
    log_odds = roadfield.likelihood(site.scene, model, segmenter=segmenter, tile=200).values
    assert (log_odds[ON_THE_ROADS] > 1).mean() > 0.99
    assert (log_odds[OFF_THE_ROADS] < -1).mean() > 0.99


def test_a_file_of_a_fixed_size_is_run_in_patches(site):
    fixed = roadfield.likelihood(site.scene, saved_as_onnx(site.folder / "fixed.onnx", (1, 3, 64, 64)))
    assert np.allclose(fixed, roadfield.likelihood(site.scene, bright), atol=0.1)


@pytest.mark.parametrize(
    ("model", "segmenter", "words"),
    [
        ({"shape": (1, 4, 64, 64)}, {}, r"takes 4 band\(s\), but .* has 3"),
        ({"shape": (1, 3, 64, 64)}, {"size": 128}, "takes 64"),
        ({"shape": (1, 3, 64, 32)}, {}, "one square image"),
        ({"last": "Sigmoid"}, {}, "look like probabilities"),
        ({}, {"activation": "sigmoid"}, "does not end in a sigmoid"),
        ({}, {"bands": ["red", "nir", "blue"]}, "names 'nir'"),
        ({}, {"hallo": 3}, "Did you mean 'halo'"),
        (three_classes, {"activation": "softmax"}, "Set `class`"),
        (lambda images: images.mean(axis=(2, 3)), {}, "must return N×classes×H×W"),
        (lambda images: images[:, 7], {}, "fails on float32 images"),
        (lambda images: images[:, :1] * np.nan, {}, "NaN"),
        (b"no model", {}, "is not an ONNX model"),
    ],
)
def test_a_model_that_does_not_fit_is_refused_by_the_plan(site, tmp_path, model, segmenter, words):
    if isinstance(model, dict):
        model = saved_as_onnx(tmp_path / "model.onnx", **model)
    elif isinstance(model, bytes):
        (tmp_path / "model.onnx").write_bytes(model)
        model = tmp_path / "model.onnx"
    with pytest.raises(InputError, match=words):
        roadfield.plan(site.scene, road_frame(RING), model=model, segmenter=segmenter, workers=0)
