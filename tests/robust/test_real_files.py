"""The rule along an axis on real records: bad fixes go, and the rest stay."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xsmooth as xs
from tests.tracks.test_real_files import opened
from xsmooth.cf.positions import TrackNames, find_positions

pytestmark = pytest.mark.filterwarnings("ignore:.*impossible value")


@pytest.mark.parametrize("method", ["spline", "kriging"])
@pytest.mark.parametrize("name", ["craid_argos_drifter.nc", "argo_float_bursts.nc"])
def test_the_great_spikes_are_found(name, method, data, tmp_path):
    ds = opened(data / "tracks" / name, tmp_path)
    lon, lat = (np.radians(each.values.ravel()) for each in find_positions(ds, TrackNames()).arrays)
    known = np.flatnonzero(np.isfinite(lon + lat))
    vectors = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)][known]
    usual = pd.DataFrame(vectors).rolling(7, center=True).median().values
    spikes = known[6371 * np.linalg.norm(vectors - usual, axis=1) > 450]
    assert len(spikes)
    assert xs.track(ds, method, full=True).outlier.values.ravel()[spikes].all()


def test_kriging_keeps_a_flight(data):
    flight = pd.read_csv(data / "tracks" / "uav_speed_heading.csv")
    assert xs.track(flight, "kriging", full=True).outlier.mean() < 0.01


def test_spikes_of_temperature_are_found(data):
    ds = xr.load_dataset(data / "series" / "drifter_sst_spikes.nc")
    sst = ds.sst.to_series()
    spikes = (abs(sst - sst.rolling(11, center=True, min_periods=1).median()) > 2).values
    flags = ds.smooth.spline(variables="sst", robust=True, full=True).sst_outlier.values
    assert flags[spikes].mean() > 0.9
    assert flags.mean() < 0.03
