import numpy as np
import pytest
from mesh_checks import as_set, measure, pixel_volumes

import fastpix as fp

HALVES = {"west": lambda x, y: x < 0.5, "south": lambda x, y: y < 0.25, "east": lambda x, y: x > 0.75}


def test_electrodes_on_a_box():
    box = fp.box(4, 4, 2, size=(1, 1, 0.1), pixels=(2, 2, 1))
    mesh = box.with_boundaries(
        {
            "E2": lambda x, y, z: (z == 0.1) & (x < 0.5) & (y > 0.75),
            "E1": lambda x, y, z: x == 0,
            "top": box.boundaries["top"][:1],
        }
    )
    assert mesh.electrodes == ("E1", "E2") and box.electrodes == ()
    assert as_set(mesh.boundaries["E1"]) == as_set(box.boundaries["left"])
    assert measure(mesh, mesh.boundaries["E2"]) == pytest.approx(1 / 8)
    assert len(mesh.boundaries["top"]) == 1 and np.array_equal(mesh.pixels, box.pixels)


def test_pixels_from_regions_and_labels():
    mesh = fp.rectangle(4, 4).with_regions(HALVES)
    np.testing.assert_allclose(pixel_volumes(mesh.with_pixels(regions=["east", "west"])), [0.25, 0.5, 0.25])
    np.testing.assert_allclose(pixel_volumes(mesh.with_pixels(regions="south")), [0.25, 0.75])
    whole = mesh.with_pixels(np.zeros(32))
    assert (whole.n_pixels, whole.with_pixels().n_pixels) == (1, 32)
    assert list(whole.regions) == list(HALVES) and list(whole.boundaries) == list(mesh.boundaries)


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda m: m.with_pixels(regions=["west", "south"]), ValueError, "'west' and 'south' overlap"),
        (lambda m: m.with_pixels(regions=["north"]), ValueError, "unknown region 'north'.*'west'"),
        (lambda m: m.with_regions({"a": []}).with_pixels(regions=["a"]), ValueError, "'a' is empty"),
        (lambda m: m.with_pixels(m.pixels, grid=(1, 1)), TypeError, "only one"),
        (lambda m: m.with_regions({"a": lambda x, y: x > 2}), ValueError, r"regions\['a'\] is empty"),
        (lambda m: m.with_boundaries({"a": lambda x, y: x}), ValueError, "one boolean per position"),
    ],
)
def test_bad_choices(call, kind, message):
    with pytest.raises(kind, match=message):
        call(fp.rectangle(4, 4).with_regions(HALVES))
