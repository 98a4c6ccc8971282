"""The `motion` option, and what must not matter to the fit."""

from dataclasses import fields

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsmooth as xs
from xsmooth.structure import Motion

NAMES = [each.name for each in fields(Motion)]


@pytest.fixture(scope="module")
def ds():
    options = {"step": "1h", "jitter": 0.5, "inertial": 0.15, "rests": 0.2, "release": (179.9, 40)}
    return xs.synthetic.drifters(5, [300, 4, 0, 1500, 60], **options)[["lon", "lat", "rowsize"]]


@pytest.fixture(scope="module")
def fit(ds):
    return ds.smooth.track(full=True)


def assert_same(a, b, metres=1e-3):
    assert_allclose(a.lat, b.lat, rtol=0, atol=metres / 1e5)
    assert_allclose(a.ve, b.ve, rtol=0, atol=metres / 1e3)


def test_all_that_is_reported_passes_back(ds, fit):
    assert_same(ds.smooth.track(motion=Motion(**{n: fit[f"smooth_{n}"] for n in NAMES})), fit)


@pytest.mark.parametrize("name", ["smoothing", "cutoff"])
def test_a_reported_smoothing_passes_back_and_a_bare_one_means_the_plain_spline(ds, fit, name):
    reported = fit[f"smooth_{name}"]
    assert_same(ds.smooth.track(**{name: reported}), fit)
    stiffer = ds.smooth.track(**{name: (3 * reported).assign_attrs(reported.attrs)}, full=True)
    assert (stiffer.smooth_n_eff > fit.smooth_n_eff)[[0, 3]].all()
    assert "smooth_speed" not in ds.smooth.track(**{name: reported.drop_attrs()}, full=True)


def test_order_chunks_and_other_tracks_do_not_matter(ds, fit):
    assert_same(ds.chunk(obs=700).smooth.track(), fit)
    first = ds.drop_dims("traj").isel(obs=slice(300))
    assert_same(first.smooth.track(), fit.isel(obs=slice(300)))
    order = np.random.default_rng(0).permutation(300)
    assert_same(first.isel(obs=order).smooth.track(), fit.isel(obs=order))


def test_longitude_and_the_unit_of_time_do_not_matter(ds, fit):
    assert_same(ds.assign(lon=(ds.lon + 77) % 360).smooth.track(), fit)
    days = (ds.time - ds.time[0]) / np.timedelta64(1, "D")
    other = ds.assign_coords(
        time=days.assign_attrs(units="days", standard_name="time")
    ).smooth.track(full=True)
    assert_same(other, fit)
    for name in "smooth_timescale", "ve_stderr", "ae":
        assert_allclose(other[name], fit[name], rtol=1e-4, atol=1e-10)


def test_a_mirrored_track_turns_the_other_way(ds, fit):
    mirrored = ds.assign(lat=-ds.lat).smooth.track()
    assert_same(mirrored.assign(lat=-mirrored.lat), fit)


def test_a_short_track_gets_the_plain_spline(ds, fit):
    assert_same(
        fit.isel(obs=slice(300, 304)), ds.smooth.track(motion=False).isel(obs=slice(300, 304))
    )
    assert fit.smooth_speed.isnull().values.tolist() == [False, True, True, False, False]


def test_over_the_pole_rates_are_those_of_the_positions():
    one = xs.synthetic.drifters(1, 200, release=(0, 89.98), inertial=0.1, outliers=0).drop_dims(
        "traj"
    )
    at = (
        one.time.values[5:-5, None]
        + np.array([-1, 0, 1]) * np.timedelta64(1, "s")
        + np.timedelta64(400, "s")
    ).ravel()
    fit = one[["lon", "lat"]].smooth.track(at=at, full=True)
    before, now, after = (fit.isel({fit.lat.dims[0]: slice(k, None, 3)}) for k in range(3))
    assert_allclose((after.lat.values - before.lat.values) / 2 * 111_694, now.vn, atol=2e-4)
    speeds = [np.hypot(each.ve, each.vn).values for each in (before, now, after)]
    assert_allclose(
        (speeds[2] - speeds[0]) / 2, (now.ve * now.ae + now.vn * now.an) / speeds[1], atol=1e-8
    )


@pytest.mark.parametrize("name", [name for name in NAMES if name != "roundness"])
def test_each_parameter_is_held_and_has_an_effect(name):
    ds = xs.synthetic.drifters(1, 300, step="1h", inertial=0.1, tidal=0.1, release=(0, 30))[
        ["lon", "lat"]
    ]
    value = {"tidal_rotation": 0.5, "noise": 300, "noise_dof": 3}.get(
        name, 2e5 if "time" in name else 0.4
    )
    value = 900 if name == "response" else value
    held = {"tidal_rotation": {"tidal": 0.1}, "noise_timescale": {"noise_share": 0.5}}.get(name, {})
    free, fit = (
        ds.smooth.track(motion=Motion(**held, **m), full=True) for m in ({}, {name: value})
    )
    assert_allclose(fit[f"smooth_{name}"], value)
    assert abs(fit.lat - free.lat).max() > 1e-6


@pytest.mark.parametrize(
    "options",
    [{"select": "gcv"}, {"shared": True}, {"order": 2, "noise": xs.noise.Normal(99, "1h")}],
)
def test_an_option_of_the_spline_asks_for_it(ds, options):
    xr.testing.assert_identical(
        ds.smooth.track(**options), ds.smooth.track(motion=False, **options)
    )
    with pytest.raises(ValueError, match="belongs to the plain spline"):
        ds.smooth.track(motion=Motion(), **options)


@pytest.mark.parametrize(
    "call",
    [
        lambda ds: ds.smooth.track("kriging", motion=Motion()),
        lambda ds: ds.smooth.track(motion="ship"),
        lambda ds: ds.assign(x=ds.lat.drop_attrs(), y=ds.lat.drop_attrs()).smooth.track(
            x="x", y="y", motion=Motion(inertial=0.1)
        ),
        lambda ds: Motion(speed=0),
        lambda ds: Motion(timescale="-1h"),
        lambda ds: Motion(tidal_rotation=2),
        lambda ds: Motion(noise_dof=2),
        lambda ds: Motion(roundness=2),
        lambda ds: Motion(noise_share=1.5),
        lambda ds: Motion(noise_timescale=0),
        lambda ds: ds.smooth.track(motion=Motion(roundness=0.5)),
    ],
)
def test_what_cannot_apply_is_refused(ds, call):
    with pytest.raises(
        (ValueError, TypeError),
        match=r"motion|inertial|speed|timescale|rotation|dof|roundness|share",
    ):
        call(ds)


def test_blank_argos_classes_warn_once():
    ds = xs.synthetic.drifters(1, 50).assign(c=("obs", np.array(["3"] * 49 + [""], object)))
    with pytest.warns(xs.SmoothWarning) as caught:
        ds.smooth.track(noise=xs.noise.argos("c"))
    assert len(caught) == 1
