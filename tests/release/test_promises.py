"""What earlier releases returned still opens, and is still what the same calls return."""

import functools
import re

import numpy as np
import pytest
import xarray as xr
import zarr

import xsmooth as xs
from tests.release.calls import CHOSEN, FOLDER, GIVEN, result_of, tracks

FIRST_CORRECTIONS = {
    "track_at": ".*",  # Heavy tails discarded good fixes, and the fit missed them by kilometres.
    "track_ellipse": "lon|lat|ve|vn",  # The circle had twice the ellipse's mean-square error.
    "track_argos": "(?!smooth_status|rowsize).*",  # As for track_at, but by under a millimetre.
    "spline_correlated": "y_cutoff",  # It was that of white noise.
    # At the ends they were too narrow, for lack of what leaks from the removed signal.
    **dict.fromkeys(["lowpass_series", "lowpass_at", "lowpass_samples"], "y_stderr|y_samples"),
}
CORRECTED = {"dd1161d": FIRST_CORRECTIONS, "7a586c6": {}}
"""For each release and call, the variables whose released values were wrong."""
RELEASES = sorted(path.stem for path in FOLDER.glob("*.nc"))


@functools.cache
def stored(release):
    with xr.open_datatree(FOLDER / f"{release}.nc") as tree:
        return tree.load()


def status_codes(variable):
    masks = np.atleast_1d(variable.attrs.get("flag_masks", [])).tolist()
    return set(zip(masks, variable.attrs.get("flag_meanings", "").split(), strict=False))


def assert_nothing_is_lost(now, then):
    assert set(then.coords) <= set(now.coords)
    for name, old in then.variables.items():
        new = now.variables[name]
        assert new.sizes == old.sizes, name
        assert new.dims == old.dims, name
        assert new.attrs.get("units") == old.attrs.get("units"), name
        assert new.dtype == old.dtype or old.dtype.kind in "OUM", name
        assert status_codes(old) <= status_codes(new), name


def assert_same_numbers(now, then):
    for name, old in then.variables.items():
        new = now.variables[name]
        if old.dtype.kind == "f":
            slack = 1e-7 * np.nanstd(np.append(old.values[np.isfinite(old.values)], 0))
            np.testing.assert_allclose(new, old, rtol=1e-9, atol=slack, err_msg=name)
        else:
            np.testing.assert_array_equal(new, old, err_msg=name)


def test_every_call_is_pinned():
    assert {name for release in RELEASES for name in stored(release)} == set(GIVEN | CHOSEN)


@pytest.mark.parametrize(
    ("name", "release"), sorted((name, release) for release in RELEASES for name in stored(release))
)
def test_a_released_call(name, release):
    now, then = result_of(name), stored(release)[name].to_dataset()
    assert_nothing_is_lost(now, then)
    if name in GIVEN:
        wrong = [each for each in then if re.fullmatch(CORRECTED[release].get(name, ""), each)]
        assert_same_numbers(now, then.drop_vars(wrong))


@pytest.mark.parametrize("release", RELEASES)
def test_a_stored_zarr_opens_and_its_choices_pass_back(release):
    with zarr.storage.ZipStore(FOLDER / f"{release}.zarr.zip") as store:
        then = xr.open_zarr(store, consolidated=False).load()
    assert_same_numbers(then, stored(release)["track_cutoff"].to_dataset())
    for option in "smoothing", "cutoff":
        again = xs.track(tracks(), robust=False, **{option: then[f"smooth_{option}"]})
        np.testing.assert_allclose(again.lat, then.lat, atol=1e-10)
