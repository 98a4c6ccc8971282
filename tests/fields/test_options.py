"""Where results are given, laziness and tiles, and input that cannot be kriged."""

import dask
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsmooth as xs
from tests.fields.reference import clouded, rms, stations, weather
from tests.helpers import assert_saves
from xsmooth import Status
from xsmooth.core.space.kriging import tiles
from xsmooth.structure import Matern, Power

XY, MAP, STACK = ["x", "y"], ["lat", "lon"], ["time", "lat", "lon"]
GIVEN = {"model": Matern(1.0, "300km", 2.5), "noise": 0.05}
IN_TIME = {"model": Matern(1.0, {"lat": "300km", "time": "4D"}, 1.5), "noise": 0.05}


def without_computing(call):
    def refuse(*arguments, **keywords):
        raise AssertionError("data were read")

    with dask.config.set(scheduler=refuse):
        return call()


def square(values=None):
    places = np.array([[x, y] for x in range(4) for y in range(4)], float)
    return stations(places, np.sin(places.sum(axis=1)) if values is None else values)


@pytest.mark.parametrize(
    ("dims", "options"),
    [
        (MAP, {}),
        (MAP, {"shared": True, "robust": True}),
        (STACK, {"samples": 2, "seed": 1} | IN_TIME),
    ],
)
def test_lazy_equals_eager(dims, options, tmp_path):
    data = clouded(weather((3, 12, 14))).astype("float32")
    eager = data.smooth.kriging(dims, full=True, **options)
    lazy = without_computing(
        lambda: data.chunk(time=2, lat=5).smooth.kriging(dims, full=True, **options)
    )
    xr.testing.assert_identical(lazy.compute(), eager)
    assert {k: v.dtype for k, v in lazy.items()} == {k: v.dtype for k, v in eager.items()}
    assert_saves(eager, tmp_path)
    if options.get("shared"):
        assert eager.v_sill.std("time").max() < 1e-12


def test_a_model_for_each_map_passes_back():
    data = clouded(weather((2, 12, 14)))
    fit = data.smooth.kriging(MAP, full=True)
    xr.testing.assert_allclose(data.smooth.kriging(MAP, model=fit, full=True), fit, atol=1e-6)
    assert len(xs.plot.structure(data.smooth.structure_function(MAP), fit).lines) == 3


@pytest.mark.parametrize(
    ("shape", "dims", "tile"), [((40, 10, 12), STACK, 1200), ((1, 60, 110), MAP, 2500)]
)
def test_tiles_show_no_seam_whatever_the_chunks(shape, dims, tile, monkeypatch):
    truth = weather(shape)
    data, options = (
        clouded(truth),
        (GIVEN if dims == MAP else IN_TIME) | {"samples": 30, "seed": 0, "full": True},
    )
    whole = data.smooth.kriging(dims, **options)
    monkeypatch.setattr(tiles, "TILE", tile)
    tiled = data.smooth.kriging(dims, **options)
    lazy = without_computing(lambda: data.chunk(time=7, lon=9).smooth.kriging(dims, **options))
    assert lazy.v.data.npartitions > 2
    xr.testing.assert_identical(lazy.compute(), tiled)
    for dim in [dim for dim in dims if len(lazy.chunksizes[dim]) > 1]:
        steps = np.sqrt(
            ((tiled.v - whole.v).diff(dim) ** 2).mean([each for each in STACK if each != dim])
        )
        is_edge = np.isin(np.arange(1, data.sizes[dim]), np.cumsum(lazy.chunksizes[dim]))
        assert steps[is_edge].max() < min(steps[~is_edge].max(), 0.2 * rms(whole.v.diff(dim)))
    assert rms(tiled.v - truth) < 1.05 * rms(whole.v - truth)
    assert abs(rms((tiled.v_samples - tiled.v) / tiled.v_stderr) - 1) < 0.04
    xr.testing.assert_identical(tiled.v_weight, whole.v_weight)


def test_tiles_share_a_fitted_model_and_fill_an_empty_one(monkeypatch):
    monkeypatch.setattr(tiles, "TILE", 800)
    data = weather((60, 8, 8), smoothing=0.7, memory=0.3) + 20
    data[30:] = np.nan
    fit = data.smooth.kriging(STACK, full=True)
    assert fit.v_status == 0
    assert_allclose(fit.v[-1], 20, atol=1)
    assert_allclose(fit.v_stderr[-1], 1, atol=0.3)
    assert data.smooth.kriging(STACK, max_gap={"lat": "100km", "time": "31D"}).count() == 45 * 64


def test_max_gap_reaches_across_tiles_in_any_order_of_times(monkeypatch):
    monkeypatch.setattr(tiles, "TILE", 800)
    data = weather((60, 8, 8))
    data[25:] = np.nan
    shuffled = data.isel(time=np.random.default_rng(0).permutation(60))
    fit = shuffled.smooth.kriging(STACK, max_gap={"lat": "100km", "time": "31D"}, **IN_TIME)
    assert fit.count() == (25 + 15) * 64


def test_tiles_without_data_have_no_slope_and_show_progress(monkeypatch, capsys):
    monkeypatch.setattr(tiles, "TILE", 800)
    height = weather((40, 8, 8)).rename("h")
    empty = (height * np.nan).rename("v")
    fit = empty.smooth.kriging(STACK, covariates=height, full=True, progress=True, **IN_TIME)
    assert fit.v_slope_h.isnull()
    assert "100%" in capsys.readouterr().err


def test_stations_through_time_go_to_a_grid(monkeypatch):
    truth = weather((30, 8, 8))
    data = truth.stack(station=MAP).reset_index("station").isel(station=slice(None, None, 3))
    wanted = {"at": {"lat": truth.lat, "lon": 0.5}, "extrapolate": True} | IN_TIME
    fit = data.smooth.kriging(["time", "station"], **wanted)
    xr.testing.assert_allclose(fit.transpose(*STACK), truth, atol=1.0)
    assert rms(fit - truth) < 0.15
    monkeypatch.setattr(tiles, "TILE", 1000)
    assert rms(data.chunk(time=4).smooth.kriging(STACK, **wanted) - fit) < 0.03


def test_the_hull_max_gap_and_the_mask():
    line = {"x": [-1.0, 0.2, 1.5, 3.0, 3.4], "y": [1.0]}

    def given(**options):
        return square().smooth.kriging(XY, at=line, **options).notnull().values.ravel().tolist()

    assert given() == [False, True, True, True, False]
    assert given(extrapolate=True, max_gap=0.9) == [False, True, False, True, True]
    data = weather((2, 10, 10))
    data[1, :, 5:] = np.nan
    assert data.smooth.kriging(STACK, max_gap="100km", **IN_TIME).count(MAP).values.tolist() == [
        100,
        60,
    ]
    sea = data.lon < 172
    masked = data.where(sea, 1e6).smooth.kriging(MAP, mask=sea, **GIVEN)
    assert masked.where(~sea).isnull().all()
    assert_allclose(masked[..., :4], data[..., :4].smooth.kriging(MAP, **GIVEN), atol=1e-6)


def test_a_direction_is_kriged_round_its_circle():
    truth = (20 * weather((1, 12, 12))[0]).assign_attrs(
        standard_name="wind_from_direction", units="degree"
    )
    fit = (truth % 360).where(truth.lon != 172).smooth.kriging(MAP)
    assert abs((fit - truth + 180) % 360 - 180).max() < 2


@pytest.mark.parametrize(
    ("data", "status", "value"),
    [
        (square(np.full(16, np.nan)), Status.NO_DATA, np.nan),
        (square(np.full(16, 3.0)), 0, 3.0),
        (square()[:3].copy(data=[1.0, 2, 6]), Status.TOO_FEW_POINTS, 3.0),
        (stations(np.ones((20, 2)), np.arange(20.0)), Status.TOO_FEW_POINTS, 9.5),
    ],
)
def test_too_little_to_fit(data, status, value):
    fit = data.smooth.kriging(XY, full=True)
    assert fit.v_status == status
    assert_allclose(fit.v, value)


def test_fills_count_as_missing():
    data = square()
    spoiled = data.where(data.x + data.y != 3, 9.969209968386869e36)
    with pytest.warns(xs.SmoothWarning, match="4 samples"):
        fit = spoiled.smooth.kriging(XY, full=True)
    assert fit.v_status == Status.INVALID_VALUES
    assert_allclose(fit.v, data.where(data.x + data.y != 3).smooth.kriging(XY))


@pytest.mark.parametrize(
    ("dims", "options", "message"),
    [
        (MAP, {"by": "time"}, "by="),
        (MAP, {"derivative": 1}, "derivative="),
        (MAP, {"extrapolate": True}, "all of whose cells"),
        (MAP, {"model": Power(1, 1)}, "Matern"),
        (MAP, {"model": Matern(1, 500)}, "500km"),
        (MAP, {"model": Matern(1, {"depth": 3})}, "depth"),
        (MAP, {"seed": 1}, "samples="),
        (MAP, {"shared": True} | GIVEN, "shared"),
        (MAP, {"covariates": "lat", "at": {"lon": 1.0}}, "lacks the covariates"),
        (STACK, {"model": Matern(1, "300km")}, "says nothing of 'time'"),
        (["lat", "lat"], {}, "different"),
        ("time", {"samples": 3}, "one axis"),
        ("time", {"model": Matern(1, 1), "derivative": 1}, "derivative"),
    ],
)
def test_what_does_not_apply_is_refused(dims, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        weather((3, 4, 4)).smooth.kriging(dims, **options)


def test_a_rotated_grid_is_a_sphere():
    field = xs.synthetic.anomalies(1, step=15).anomaly.squeeze(drop=True)
    rotated = field.rename(lat="rlat", lon="rlon")
    for name in "rlat", "rlon":
        rotated[name].attrs = {"units": "degrees"}
    model = xs.structure.Matern(1, "2000km")
    assert_allclose(
        xs.kriging(rotated, rotated.dims, model=model, noise=0.1),
        xs.kriging(field, field.dims, model=model, noise=0.1),
    )
    assert xs.validate(rotated, gap="3000km").n_hidden == xs.validate(field, gap="3000km").n_hidden
