"""Results say nothing stale, and store so that other readers see all of them."""

import inspect
import re
import typing

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xsmooth as xs
from tests.reading.cases import COUNT, METHODS, along, fleet, hourly, noisy
from tests.tracks.layouts import contiguous, padded

STEP = np.repeat([0.0, 100.0], COUNT // 2)


def reopened(result, folder):
    result.to_netcdf(folder / "out.nc")
    return netCDF4.Dataset(folder / "out.nc")


@pytest.mark.parametrize("method", METHODS)
def test_no_stale_range(method, tmp_path):
    ranges = {"valid_range": [0.0, 100], "valid_min": 0, "actual_range": [0, 100]}
    fit = along("time", "12h")[method](hourly(STEP, **ranges), full=True)
    assert not any(ranges.keys() & each.attrs.keys() for each in fit.values())
    with reopened(fit, tmp_path) as file:
        assert file["y"][:].count() == COUNT


def test_no_stale_range_on_positions_or_what_is_carried():
    ds = contiguous((30,))
    for name in "lon", "lat", "sst":
        ds[name].attrs["actual_range"] = [ds[name].min().item(), ds[name].max().item()]
    fit = ds.smooth.track(at="2h", cutoff="6h")
    assert not any("actual_range" in each.attrs for each in fit.variables.values())
    assert "actual_range" in ds.smooth.track(cutoff="6h").sst.attrs


@pytest.mark.parametrize("at", [None, "20min"])
def test_carried_variables_keep_their_values_and_flags_their_type(at, tmp_path):
    pressure = hourly(np.full(COUNT, 101325.0), valid_range=np.array([-32766, 32767], "i2"))
    qc = hourly(np.ones(COUNT, "i1"), flag_masks=np.array([1, 2], "i1"), flag_meanings="a b")
    packing = {"dtype": "i2", "scale_factor": 1.0, "add_offset": 1e5, "_FillValue": -32767}
    ds = xr.Dataset({"a": hourly(STEP), "p": pressure, "qc": qc})
    ds.to_netcdf(tmp_path / "in.nc", encoding={"p": packing, "qc": {"_FillValue": -128}})
    fit = xr.load_dataset(tmp_path / "in.nc").smooth.spline(variables="a", cutoff="9h", at=at)
    with reopened(fit, tmp_path) as file:
        assert_array_equal(file["p"][:].filled(0), 101325)
        assert file["qc"].dtype == file["qc"].flag_masks.dtype


@pytest.mark.parametrize("at", [None, "1h", "1500ms"])
@pytest.mark.parametrize("layout", [lambda ds: ds, padded], ids=["contiguous", "padded"])
def test_lazy_results_have_one_chunking_and_times_that_netcdf4_decodes(at, layout, tmp_path):
    ds = layout(contiguous((30, 5, 20), step="10s" if at == "1500ms" else "30min")).drop_encoding()
    lazy = ds.chunk(obs=11).smooth.track(at=at, cutoff="6h", full=True)
    assert lazy.chunksizes
    expected = ds.smooth.track(at=at, cutoff="6h").time.values
    with reopened(lazy, tmp_path) as file:
        stored = file["time"][:]
        dates = netCDF4.num2date(
            stored.compressed(), file["time"].units, only_use_cftime_datetimes=False
        )
    assert_array_equal(np.array(dates, "M8[us]"), expected[~np.isnat(expected)])
    error = abs(xr.load_dataset(tmp_path / "out.nc").time.values - expected)
    error = error[~np.isnat(expected)].max()
    assert error <= np.timedelta64(0 if at else 250, "ns")  # Unencoded nanoseconds become floats.


def test_lazy_maps_and_series_have_one_chunking():
    maps = xs.synthetic.anomalies(4, step=20).chunk(time=3, lat=4)
    assert maps.smooth.dct(variables="anomaly", smoothing=1, full=True).chunksizes
    assert maps.smooth.dct(variables="anomaly", smoothing=1, tiles=7).chunksizes
    assert maps.smooth.spline("time", variables="anomaly", cutoff="90D", at="9D").chunksizes


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("options", [{}, {"velocity": ("ve_true", "vn_true")}], ids=str)
def test_full_changes_no_status(options, robust):
    ds = xs.synthetic.drifters(2, 300)
    options = options | {"noise": 1.0, "cutoff": "2D", "robust": robust}
    plain, full = (ds.smooth.track(full=full, **options) for full in (False, True))
    assert_array_equal(plain.smooth_status, full.smooth_status)


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("way", ["series", "grid", "points"])
def test_every_seed_is_recorded(way, full):
    raw = xr.DataArray(noisy().reshape(8, 12), {"y": range(8), "x": range(12)}, name="v")
    raw = raw.stack(p=["y", "x"]).reset_index("p") if way == "points" else raw

    def draws(**seed):
        dim = "x" if way == "series" else ["y", "x"]
        found = xs.lowpass(raw, dim, cutoff=6, samples=2, full=full, **seed)
        return found.v_samples if full else found

    first = draws()
    xr.testing.assert_identical(draws(seed=first.attrs["seed"]), first)
    assert not draws().equals(first)
    assert xs.synthetic.drifters(1, 5, seed=3).seed == xs.synthetic.anomalies(1, seed=3).seed == 3


def mistakes():
    table, maps = fleet(1).to_xarray(), xs.synthetic.anomalies(2, step=30)
    plain = table.assign(time=table.index * 1.0)
    twins = table.rename(time="date").assign(timestamp=table.time).drop_vars("index")
    yield xs.track, table, {"at": "5km"}
    yield xs.track, table, {"max_gap": 3}
    yield xs.track, plain.assign(time=plain.time.assign_attrs(units="m")), {}
    yield xs.track, table.drop_vars("lon"), {}
    yield xs.flag_positions, table, {"max_speed": "3h"}
    yield xs.spline, twins, {}
    yield xs.spline, plain, {"dim": "time", "cutoff": "3h"}
    yield xs.dct, contiguous(), {"dim": "time"}
    yield xs.dct, maps, {"cutoff": "3h"}
    yield xs.lowpass, maps.drop_vars("lon"), {"dim": ["lat", "lon"], "cutoff": "3km"}
    yield xs.structure_function, maps, {}
    yield xs.flag_spikes, table[["who"]], {}


@pytest.mark.parametrize(("method", "obj", "options"), list(mistakes()))
def test_no_message_names_an_option_that_the_method_lacks(method, obj, options):
    with pytest.raises(ValueError, match=r"\w") as error:
        method(obj, **options)
    assert set(re.findall(r"(\w+)=", str(error.value))) <= set(inspect.signature(method).parameters)


def test_a_map_against_dates_of_another_calendar_is_drawn():
    time = xr.date_range("2000", periods=12, freq="D", calendar="noleap", use_cftime=True)
    raw = xr.DataArray(noisy().reshape(12, 8), {"time": time, "x": np.arange(8.0)})
    before = xs.plot.grid(raw, raw.smooth.dct(smoothing=1))[0]
    assert_allclose(before.get_ylim(), 2000 + np.array([-0.5, 11.5]) / 365)


@pytest.mark.parametrize("name", [n for n in xs.__all__ if inspect.isfunction(getattr(xs, n))])
def test_signatures_say_what_they_take_and_overloads_agree(name):
    function = getattr(xs, name)
    hints = typing.get_type_hints(function)
    if name == "validate":  # Its options are those of any method.
        del hints["options"]
    assert typing.Any not in hints.values()
    for overload in typing.get_overloads(function):
        if name == "validate":
            assert inspect.signature(overload).parameters.keys() == {*hints, "options"} - {"return"}
            continue
        *own, keywords = inspect.signature(overload).parameters.values()
        listed = typing.get_type_hints(typing.get_args(keywords.annotation)[0])
        named = {each.name for each in own} | {"return"}
        assert listed == {key: hint for key, hint in hints.items() if key not in named}
