"""The scores are those of hiding the same data by hand."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.interpolate import griddata
from scipy.ndimage import gaussian_filter

import xsmooth as xs
from tests.fields.reference import clouded, rms, stations, weather
from tests.fields.test_options import without_computing
from tests.helpers import assert_saves
from tests.tracks.layouts import LAYOUTS, contiguous
from xsmooth.methods import dispatch

MAP = ["lat", "lon"]
SCORES = [
    "mean_error",
    "rms_error",
    "linear_mean_error",
    "linear_rms_error",
    "coverage",
    "n_hidden",
]


@pytest.fixture
def seen(monkeypatch):
    """What each call of a method was given, and what it returned."""
    calls = []

    def watched(method):
        def call(obj, **options):
            calls.append((obj, method(obj, **options)))
            return calls[-1][1]

        return call

    monkeypatch.setattr(dispatch, "METHODS", {k: watched(v) for k, v in dispatch.METHODS.items()})
    monkeypatch.setattr(dispatch, "track", watched(dispatch.track))
    return calls


def expected(errors, lines, held):
    return [
        np.mean(abs(errors)),
        rms(errors),
        np.mean(abs(lines)),
        rms(lines),
        np.mean(held),
        len(errors),
    ]


def runs(hidden):
    edges = np.flatnonzero(np.diff(np.concatenate([[0], hidden, [0]])))
    return edges[1::2] - edges[::2]


def noisy_wave(count=1000):
    t = np.arange(count)
    values = np.sin(t / 15) + np.random.default_rng(0).normal(0, 0.1, count)
    return xr.DataArray(
        values,
        {"time": pd.date_range("2000", periods=count, freq="h")},
        name="y",
        attrs={"units": "m"},
    )


@pytest.mark.parametrize(("gap", "length"), [(None, 1), (7, 7), ("12h", 12)])
def test_a_series(gap, length, seen, tmp_path):
    y = noisy_wave()
    scores = y.smooth.validate("time", gap=gap)
    ((shown, fit),) = seen
    hidden = shown.y.isnull().values
    assert set(runs(hidden)[:-1]) == {length}
    assert 0.18 < hidden.mean() < 0.22
    errors, lines = (
        each.values[hidden] for each in (fit.y - y, shown.y.interpolate_na("time") - y)
    )
    held = abs(errors) < 1.96 * np.hypot(fit.y_stderr, fit.y_noise).values[hidden]
    assert_allclose(scores[SCORES].to_dataarray(), expected(errors, lines, held))
    assert scores.rms_error.units == "m"
    assert scores.rms_error < scores.linear_rms_error
    assert_saves(scores, tmp_path)


def test_gaps_are_like_a_series_own(seen):
    y = noisy_wave(6000)
    y = y.where(np.arange(6000) % 200 > 29)
    xs.validate(y, "time", "lowpass", cutoff="1D")
    lengths = runs((seen[0][0].y.isnull() & y.notnull()).values)
    assert set(lengths) >= {1, 30}
    assert lengths.max() == 30


def test_a_stated_noise_counts_sample_by_sample():
    y = noisy_wave(3000)
    sigma = y.copy(data=np.where(np.arange(3000) % 2, 0.1, 1.0))
    y = y + np.random.default_rng(1).normal(0, np.sqrt(sigma**2 - 0.01).fillna(0))
    assert 0.92 < y.smooth.validate("time", noise=sigma).coverage < 0.98


def test_tracks_are_scored_in_metres(seen):
    ds = contiguous((300,), release=(180, 60), outliers=0.0)
    scores = ds.smooth.validate(gap=5)
    ((shown, fit),) = seen
    hidden, geod = shown.lon.isnull().values, pyproj.Geod(ellps="WGS84")
    t = (ds.time - ds.time[0]).values.astype(float)
    line = [
        np.interp(t, t[~hidden], each[~hidden])
        for each in (np.unwrap(ds.lon, period=360), ds.lat.values)
    ]
    errors, lines = (
        geod.inv(*each, ds.lon.values, ds.lat.values)[2][hidden]
        for each in ([fit.lon.values, fit.lat.values], line)
    )
    variance = ((fit.stderr_east**2 + fit.stderr_north**2) / 2).values[
        hidden
    ] + fit.smooth_noise.item() ** 2
    assert_allclose(
        scores[SCORES].to_dataarray().squeeze(),
        expected(errors, lines, errors**2 < 5.991 * variance),
        rtol=2e-3,
    )


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_scores(layout):
    ds = contiguous((60, 70))
    scores, same = (xs.validate(each, cutoff="3h") for each in (ds, LAYOUTS[layout](ds)))
    assert_allclose(same[SCORES].to_dataarray(), scores[SCORES].to_dataarray(), rtol=1e-4)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("dct", {"cutoff": "200km"}),
        ("kriging", {"gap": 4}),
        ("lowpass", {"cutoff": "200km", "gap": "150km"}),
    ],
)
def test_a_map(method, options, seen):
    data = clouded(weather((1, 24, 30)))[0].assign_coords(lat=np.arange(24) / 2 - 5.75)
    scores = data.smooth.validate(MAP, method, **options)
    ((shown, fit),) = seen
    known = shown.v.notnull().values
    hidden = data.notnull().values & ~known
    assert 0.1 < hidden.sum() / data.count() <= 0.45
    places = np.argwhere(known), np.argwhere(hidden)
    line, nearest = (
        griddata(places[0], data.values[known], places[1], way) for way in ("linear", "nearest")
    )
    errors, lines = (
        (fit.v - data).values[hidden],
        np.where(np.isnan(line), nearest, line) - data.values[hidden],
    )
    held = abs(errors) < 1.96 * np.hypot(fit.v_stderr, fit.v_noise).values[hidden]
    found, wanted = scores[SCORES].to_dataarray().values, np.array(expected(errors, lines, held))
    assert_allclose(found[[0, 1, 4, 5]], wanted[[0, 1, 4, 5]])
    assert_allclose(found[2:4], wanted[2:4], rtol=0.15)  # The triangles of a grid are not unique.


def test_stations_and_several_variables(seen):
    places = np.random.default_rng(0).random((200, 2))
    ds = (
        stations(places, np.sin(4 * places).sum(axis=1))
        .to_dataset()
        .assign(w=lambda ds: 2 * ds.x + ds.y)
    )
    scores = ds.smooth.validate(["x", "y"], "kriging", gap=5)
    hidden = seen[0][0].v.isnull().values & seen[0][1].v.notnull().values
    known = seen[0][0].v.notnull().values
    assert_allclose(
        scores.v_linear_rms_error,
        rms(griddata(places[known], ds.v[known], places[hidden]) - ds.v[hidden]),
    )
    assert scores.v_rms_error < 0.3 * scores.v_linear_rms_error
    assert scores.w_linear_rms_error < 1e-12


@pytest.mark.parametrize("dim", ["time", MAP])
def test_lazy_equals_eager(dim):
    data = clouded(weather((30, 6, 8)))
    data[:, 0, 0] = data[3] = np.nan
    options = {"cutoff": "5D" if dim == "time" else "200km"}
    lazy = without_computing(lambda: data.chunk(time=7, lon=3).smooth.validate(dim, **options))
    eager = data.smooth.validate(dim, **options)
    xr.testing.assert_allclose(lazy.compute(), eager)
    assert eager.n_hidden.min() == 0
    assert eager.rms_error.isnull().equals(eager.n_hidden == 0)
    assert not eager.equals(data.smooth.validate(dim, seed=1, **options))


@pytest.mark.parametrize(
    "options", [{"at": "1h"}, {"derivative": 1}, {"gap": 0}, {"gap": "5km"}, {"tension": 1}]
)
def test_what_cannot_be_scored_is_refused(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        noisy_wave(50).smooth.validate("time", **options)


def test_a_noise_for_each_track_counts_as_one_for_each_fix():
    ds = contiguous((60, 70), outliers=0.0)
    each = xr.DataArray([100.0, 30.0], dims="traj")
    repeated = xr.DataArray(np.repeat(each.values, ds.rowsize), dims="obs")
    scores, same = (xs.validate(ds, cutoff="3h", noise=noise) for noise in (each, repeated))
    xr.testing.assert_allclose(scores, same)


def test_a_noise_counts_alike_in_every_form():
    data = weather((2, 12, 14))
    sigma = data[0].drop_vars("time").copy(data=np.tile([0.02, 1.0], (12, 7)))
    ds = (data + np.random.default_rng(0).normal(0, sigma, data.shape)).to_dataset()
    scores = ds.smooth.validate(MAP, cutoff="200km", noise=sigma)
    for noise in sigma.values, xs.noise.Normal(sigma):
        xr.testing.assert_identical(ds.smooth.validate(MAP, cutoff="200km", noise=noise), scores)


@pytest.mark.parametrize(
    "options",
    [{"noise": xs.noise.Normal("other")}, {"adaptive": "other"}, {"velocity": {"y": "other"}}],
)
def test_what_an_option_names_is_not_scored(options):
    y = noisy_wave(100)
    ds = y.to_dataset().assign(other=xr.full_like(y, 1e-4).drop_attrs())
    assert "rms_error" in ds.smooth.validate("time", **options)


def ramp():
    noise = np.random.default_rng(0).normal(size=(30, 40))
    y, x = np.arange(30.0), np.arange(40.0)
    return xr.DataArray(np.add.outer(y, 2 * x) + noise, {"y": y, "x": x}, name="z")


def test_samples_without_a_sigma_or_a_weight_are_missing():
    y, z = noisy_wave(), ramp()
    kept, inside = y.copy(data=np.arange(1000) % 5 > 0), (z.x < 30).broadcast_like(z)
    for data, seen, options in (
        (y, kept, {"noise": kept.where(kept).drop_attrs() * 0.1}),
        (z, inside, {"noise": inside.where(inside)}),
        (z, inside, {"weights": 1.0 * inside}),
    ):
        spoiled, blank = (xs.validate(data.where(seen, fill), **options) for fill in (-99, np.nan))
        assert blank.n_hidden > 100
        xr.testing.assert_allclose(spoiled, blank)


def test_weights_are_relative():
    z = ramp()
    scores = [xs.validate(z, weights=xr.full_like(z, w)).coverage for w in (0.01, 1, 100)]
    assert_allclose(scores, scores[1], atol=0.01)
    assert 0.92 < scores[1] < 0.99


@pytest.mark.parametrize("crs", [2263, 3857])
def test_a_track_on_a_map_is_scored_on_the_ground(crs):
    ds = contiguous((300,), release=(-73.5, 40.6), outliers=0.0, speed=0.02)
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(ds.lon, ds.lat)
    mapped = ds.drop_vars(["lon", "lat"]).assign(x=(ds.lon.dims, x), y=(ds.lon.dims, y))
    assert_allclose(
        xs.validate(mapped, crs=crs).to_dataarray(), xs.validate(ds).to_dataarray(), rtol=0.01
    )


@pytest.mark.parametrize("data", [noisy_wave(), ramp()])
def test_without_standard_errors_only_the_coverage_is_missing(data):
    scores = xs.validate(data, smoothing=0)
    assert scores.n_hidden > 150
    assert scores.rms_error > 0
    assert scores.coverage.isnull()


@pytest.mark.parametrize(
    "gap", [np.timedelta64(12, "h"), np.timedelta64(12 * 3600 * 10**9, "ns"), {"time": "12h"}]
)
def test_a_length_in_any_form(gap):
    y = noisy_wave()
    xr.testing.assert_identical(xs.validate(y, gap=gap), xs.validate(y, gap="12h"))


@pytest.mark.parametrize(
    ("data", "gap"), [(noisy_wave(), 990), (noisy_wave(), "100D"), (ramp(), 999)]
)
def test_a_gap_that_would_leave_too_little(data, gap):
    with pytest.warns(xs.SmoothWarning, match="smaller gap"):
        assert xs.validate(data, gap=gap).n_hidden == 0


def test_components_are_hidden_together(seen):
    z = ramp()
    scores = xs.validate(xr.concat([z, 2 * z], "c"), components="c")
    assert seen[0][0].z.isnull().std("c").max() == 0
    assert_allclose(scores.linear_rms_error[1], 2 * scores.linear_rms_error[0])


def casts():
    """Twelve dense casts, and the truth midway between them."""
    truth = gaussian_filter(np.random.default_rng(0).normal(0, 10, (23, 300)), (0.7, 8))
    places = np.argwhere(np.ones((12, 300))) * [2.0, 1.0]
    data = stations(places, truth[::2].ravel(), ["x", "depth"])
    data.x.attrs["units"], data.depth.attrs["units"] = "degrees_east", "dbar"
    return data, truth[1::2]


def test_it_tells_the_error_at_the_places_to_be_filled():
    data, between = casts()
    at = {"x": np.arange(1.0, 22, 2), "depth": np.arange(300.0)}
    error = rms(data.smooth.kriging(list(at), at=at) - between)
    for options in {}, {"at": at}, {"groups": "x"}:
        assert 0.5 < data.smooth.validate(list(at), "kriging", **options).rms_error / error < 2
    along = {"x": np.arange(0.0, 23, 2), "depth": np.arange(299) + 0.5}
    assert data.smooth.validate(list(at), "kriging", at=along).rms_error < 0.1 * error


def test_groups_are_hidden_whole(seen):
    z = ramp().assign_coords(line=("y", [f"L{k // 2}" for k in range(30)]))
    scores = xs.validate(z, groups="line", smoothing=1)
    shares = seen[0][0].z.isnull().groupby("line").mean(...)
    assert sorted(shares.values) == [0] * 12 + [1] * 3
    lazy = without_computing(lambda: xs.validate(z.chunk(y=7), groups=z.line, smoothing=1))
    xr.testing.assert_allclose(lazy.compute(), scores)
    assert xs.validate(z, groups="x", smoothing=1).n_hidden == 8 * 30


def test_groups_along_an_axis_and_the_interval_score(seen):
    y = noisy_wave(960)
    scores = y.smooth.validate("time", groups=y.time.dt.floor("12h"))
    ((shown, fit),) = seen
    hidden = shown.y.isnull().values
    assert sorted(hidden.reshape(80, 12).mean(axis=1)) == [0] * 64 + [1] * 16
    half = 1.959964 * np.hypot(fit.y_stderr, fit.y_noise)
    low, high = fit.y - half, fit.y + half
    each = high - low + 40 * ((low - y) * (y < low) + (y - high) * (y > high))
    assert_allclose(scores.interval_score, each[hidden].mean(), rtol=1e-5)
    assert scores.interval_score.units == "m"


def test_groups_that_cannot_be_hidden():
    z = ramp()
    with pytest.raises(ValueError, match="gap=3 does not apply with groups"):
        xs.validate(z, groups="x", gap=3)
    with pytest.raises(ValueError, match="groups must vary along 'x'"):
        xs.validate(z, "x", groups="y")
    with pytest.warns(xs.SmoothWarning, match="more groups"):
        assert xs.validate(z, groups=xr.ones_like(z), smoothing=1).n_hidden == 0
