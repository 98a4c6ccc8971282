"""A Dask cluster of worker processes, on loopback, set up as the manual advises."""

import contextlib

import dask
from distributed import Client, LocalCluster


@contextlib.contextmanager
def local_client(workers, **options):
    settings = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": 0, **options}
    settings["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}),
        LocalCluster(n_workers=workers, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as client,
    ):
        yield client
