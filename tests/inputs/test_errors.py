"""Mistakes are refused at the call, with the argument and the remedy."""

import numpy as np
import pytest
import xarray as xr

import xsmooth as xs
from tests.helpers import computes
from tests.tracks.layouts import contiguous, table

DAILY = xr.DataArray(np.zeros(366), {"time": xr.date_range("2020-01-01", periods=366)}, name="y")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dim": "t"}, "dim='t' is neither.*'time'"),
        ({"smoothing": -1}, "smoothing=-1 must be"),
        ({"smoothing": 1, "cutoff": "3D"}, "smoothing= and cutoff= conflict"),
        ({"smoothing": 1, "select": "gcv"}, "conflict"),
        ({"cutoff": "3D", "shared": True}, "conflict"),
        ({"smoothing": xr.DataArray([1.0, 2], dims="depth")}, "varies along 'depth'"),
        ({"cutoff": "500km"}, "cannot be measured along 'time'"),
        ({"cutoff": 30}, 'as in "30D"'),
        ({"at": "1yr"}, "years vary"),
        ({"at": 6}, "has no unit"),
        ({"at": "1M"}, "not a fixed length"),
        ({"at": "1ns"}, r"31,536,000,000,000,00\d values"),
        ({"at": [1.0, 2.0]}, "positions of the same kind"),
        ({"max_gap": "-1h"}, "must be positive"),
        ({"select": "aic"}, "use one of 'gcv'"),
        ({"select": "emse"}, "give noise="),
        ({"noise": 0}, "noise=0 must be positive"),
        ({"noise": "sigma"}, "not a variable"),
        ({"order": 3, "degree": 2}, "above degree=2"),
        ({"order": 2.5}, "whole number"),
        ({"derivative": 4}, "from 0 to 3"),
        ({"knots": 10}, "array of positions"),
        ({"robust": "yes"}, "True or False"),
        ({"by": [100, 100]}, "add up to 200"),
        ({"variables": "y"}, "does not apply to a DataArray"),
        ({"smothing": 1}, "smothing"),
    ],
    ids=str,
)
def test_spline_refuses(options, message):
    with computes(at_most=0), pytest.raises((TypeError, ValueError), match=message):
        DAILY.chunk(50).smooth.spline(**options)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda ds: ds.lon, {}, "on the Dataset"),
        (lambda ds: ds.isel(obs=slice(50)), {}, "add up to 113, but 'obs' has 50"),
        (lambda ds: table(ds).rename(lon="east"), {}, "no longitude among.*'east'.*lon="),
        (
            lambda ds: table(ds).rename(lon="long").assign(longitude=0 * table(ds).lon),
            {},
            "could each be",
        ),
        (lambda ds: ds.where(ds.sst > 20), {}, "as Dataset.where leaves"),
        (lambda ds: ds, {"lon": "x"}, "lon='x' is not a variable"),
        (lambda ds: ds, {"x": "lon", "y": "lat"}, "degrees go in lon="),
        (lambda ds: ds, {"lon": "lon", "crs": 4326}, "conflict"),
        (lambda ds: ds, {"also": {"sst": {"cutof": 1}}}, "cutof= does not apply"),
        (lambda ds: ds, {"method": "dct"}, "use one of 'spline'"),
    ],
)
def test_track_refuses(change, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        change(contiguous()).smooth.track(**options)


def test_a_wrong_sample_dimension_gives_way():
    ds = contiguous()
    wrong = ds.assign(rowsize=ds.rowsize.assign_attrs(sample_dimension="traj"))
    xr.testing.assert_identical(wrong.smooth.track(at="1h"), ds.smooth.track(at="1h"))


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["01/02/2020", "02/02/2020", "03/02/2020"], "ambiguous"),
        (["10:00", "11:00", "noon"], "no date"),
    ],
)
def test_unreadable_dates(times, message):
    with pytest.raises(ValueError, match=message):
        xr.DataArray([1.0, 2, 3], {"time": times}).smooth.spline()


@pytest.mark.parametrize(
    "make",
    [
        lambda: xs.noise.Normal(-1),
        lambda: xs.noise.Normal(1, correlation_time="-5s"),
        lambda: xs.noise.StudentT(1, 0),
        lambda: xs.noise.Mixture(xs.noise.Normal(1), xs.noise.Normal(9), 1.5),
        lambda: xs.noise.fit([1.0, np.nan]),
    ],
)
def test_impossible_noise_models(make):
    with pytest.raises(ValueError, match=r"must be|give more"):
        make()
