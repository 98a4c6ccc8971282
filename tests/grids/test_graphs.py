"""The graphs of tiles: their names, and sources that only the scheduler can run."""

import itertools

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client

import xsmooth as xs
from tests.grids.fields import ripples, sheet
from tests.grids.test_lazy import small_tasks  # noqa: F401


def test_different_calls_share_no_keys():
    field = sheet(ripples((40, 48))).chunk(20)
    other = sheet(np.random.default_rng(0).uniform(0.1, 1, (40, 48)))
    calls = [{key: other} for key in ("noise", "weights")]
    calls += [{}, {"fill": False, "mask": other > 0.2}, {"order": 1}, {"tension": 0.5}]
    lazy = [xs.dct(field, smoothing=3, tiles=24, **options) for options in calls]
    together = dask.compute(*lazy)
    for one, each in zip(lazy, together, strict=True):
        xr.testing.assert_identical(one.compute(), each)
    assert not any(a.equals(b) for a, b in itertools.combinations(together, 2))


@pytest.mark.usefixtures("small_tasks")
@pytest.mark.parametrize("rechunked", [False, True])
def test_tiles_where_the_cluster_rechunks_peer_to_peer(rechunked):
    field = sheet(ripples((240, 240)))
    settings = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    settings["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        Client(n_workers=1, threads_per_worker=1, processes=False, **settings),
        dask.config.set({"array.rechunk.method": "p2p"}),
    ):
        source = field.chunk(y=30, x=-1)
        found = xs.dct(source.chunk(y=120, x=60) if rechunked else source, smoothing=1).compute()
    np.testing.assert_allclose(found, xs.dct(field, smoothing=1), atol=1e-3)
