"""Tables: their ids, and the ways in which they are misread."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsmooth as xs
from tests.helpers import assert_saves
from tests.reading.cases import fleet

OPTIONS = {"cutoff": "9h", "robust": False}


def assert_kept_apart(table, **options):
    """Each drifter is fitted as it is by itself."""
    expected = xs.track(fleet(), by="who", **OPTIONS)
    assert_allclose(xs.track(table, **OPTIONS | options).ve, expected.ve)


@pytest.mark.parametrize(
    "name",
    ["Asset Id", "trajectory_id", "DeployID", "tag-local-identifier", "Ship name", "bird_id"],
)
def test_ids_are_found(name):
    assert_kept_apart(fleet().rename(columns={"who": name}))


def test_a_column_that_numbers_the_rows_gives_way():
    table = fleet().rename(columns={"who": "trajectory_id"})
    assert_kept_apart(table.assign(id=np.arange(len(table)) // 2 * 2 + np.arange(len(table)) % 2))


def test_two_columns_of_ids(tmp_path):
    table = fleet().rename(columns={"who": "ptt"})
    agreeing = table.assign(DeployID=np.array(list("cab"))[table.ptt])
    assert_kept_apart(agreeing)
    fit = xs.track(agreeing, at="6h", **OPTIONS)
    assert dict(zip(fit.ptt.values, fit.DeployID.values, strict=True)) == {0: "c", 1: "a", 2: "b"}
    assert_saves(fit, tmp_path)
    with pytest.raises(ValueError, match=r"could each be the track id.*by="):
        xs.track(table.assign(DeployID=table.ptt // 2))


def test_by_takes_several_columns(tmp_path):
    table = fleet()
    table = table.assign(bird=np.array(list("aab"))[table.who], leg=table.who % 2).drop(
        columns="who"
    )
    assert_kept_apart(table, by=["bird", "leg"])
    fit = xs.track(table, by=("bird", "leg"), at="6h", **OPTIONS)
    assert (fit.bird.values.tolist(), fit.leg.values.tolist()) == (list("aab"), [0, 1, 0])
    assert_saves(fit, tmp_path)
    ds = table.to_xarray().set_coords("time")
    alone = ds.lat.smooth.spline("time", by=[ds.bird, ds.leg], cutoff="9h")
    assert_allclose(alone, ds.smooth.spline("time", by=["bird", "leg"], cutoff="9h").lat)
    with pytest.raises(ValueError, match="'lag' is not a variable"):
        xs.track(table, by=["bird", "lag"])


@pytest.mark.parametrize("dtype", ["S2", "T", "bytes in objects"])
def test_ids_and_classes_in_any_kind_of_text(dtype):
    def column(values):
        values = np.array(values)
        return "index", values.astype("S").astype(object) if " " in dtype else values.astype(dtype)

    ds = fleet().to_xarray()
    ids, classes = (
        [f"{who}{' ' * (row == 3)}" for row, who in enumerate(ds.who.values)],
        ["3", "B"] * 72,
    )
    found = ds.assign(who=column(ids), lc=column(classes))
    with pytest.warns(xs.SmoothWarning, match="white space"):
        found = found.smooth.track(by="who", noise=xs.noise.argos("lc"), at="3h", **OPTIONS)
    expected = ds.smooth.track(by="who", noise=xs.noise.argos(classes), at="3h", **OPTIONS)
    assert_allclose(found.ve, expected.ve)
    assert found.traj.values.tolist() == ["0", "1", "2"]


def test_classes_from_zarr(tmp_path):
    ds = fleet().assign(lc=["3", "B"] * 72).to_xarray()
    ds.to_zarr(tmp_path / "in.zarr", consolidated=False)
    stored = xr.open_zarr(tmp_path / "in.zarr", consolidated=False)
    found, expected = (
        xs.track(each, by="who", noise=xs.noise.argos("lc")) for each in (stored, ds)
    )
    assert_allclose(found.ve, expected.ve)


def test_a_dataframe_with_any_index():
    table = fleet().rename(columns={"who": "id"})
    for given in (
        table,
        table.set_index("time"),
        table.set_index(["id", "time"]),
        table.set_axis([7] * 144),
    ):
        assert_kept_apart(given)
    assert not xs.flag_positions(table).any()


@pytest.mark.parametrize("days_apart", [0, 1, 30])
@pytest.mark.parametrize("order", ["rising", "falling", "by time", "shuffled"])
def test_a_fleet_is_never_merged_without_a_warning(days_apart, order):
    table = fleet(6, days_apart=days_apart)
    orders = {"falling": table[::-1], "by time": table.sort_values("time")}
    table = orders.get(
        order, table.sample(frac=1, random_state=0) if order == "shuffled" else table
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        xs.track(table, **OPTIONS)
    assert any("by='who'" in str(each.message) for each in caught)


def test_a_fleet_without_ids_in_falling_order():
    with pytest.warns(xs.SmoothWarning, match="run together"):
        fit = xs.track(fleet(6, days_apart=1).drop(columns="who")[::-1], **OPTIONS)
    assert fit.smooth_status & xs.Status.MIXED_SERIES


def test_other_columns_of_one_track_are_no_ids():
    table = fleet(1, 240).assign(satellite=np.arange(240) % 7, day=np.arange(240) // 24)
    assert xs.track(table, **OPTIONS).smooth_status == 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (fleet().to_csv(sep=";", index=False), "wrong separator.*sep=';'"),
        (fleet().to_csv(sep="\t", index=False), "wrong separator"),
        ("Cruise 12,,,\n" + fleet().to_csv(index=False), "title row"),
        ("Cruise 12\n" + fleet().to_csv(index=False), "title row"),
    ],
    ids=["semicolons", "tabs", "padded title", "title"],
)
def test_a_misread_file_is_named_as_such(text, message):
    with pytest.raises(ValueError, match=message):
        xs.track(pd.read_csv(io.StringIO(text)))


ROWS = np.arange(48)


def one_track():
    return fleet(1).drop(columns="who")


@pytest.mark.parametrize("ids", [np.minimum(ROWS, 46), np.where(ROWS == 5, np.nan, ROWS)])
def test_row_numbers_with_a_flaw_are_no_ids(ids):
    found = xs.track(one_track().assign(id=ids), **OPTIONS)
    assert_allclose(found.ve, xs.track(one_track(), **OPTIONS).ve)


def test_a_name_does_not_cut_a_series_into_pairs():
    cruise = one_track().set_index("time").to_xarray()
    with pytest.warns(xs.SmoothWarning, match="taken as one.*by='station'"):
        found = cruise.assign(station=("time", ROWS // 2)).smooth.spline("time", cutoff="9h")
    assert_allclose(found.lat, cruise.lat.smooth.spline(cutoff="9h"))
    assert xs.track(fleet(3, 2).rename(columns={"who": "id"}), **OPTIONS).sizes["traj"] == 3


@pytest.mark.parametrize(
    ("name", "values"),
    [("tag", 90.0 + ROWS // 6 % 3), ("platform", list("ABC") * 16), ("station", ROWS // 6)],
)
def test_one_track_is_not_split_without_a_warning(name, values):
    table = one_track().assign(**{name: values})
    with pytest.warns(xs.SmoothWarning, match=f"split by '{name}'"):
        xs.track(table, **OPTIONS)
    xs.track(table, by=name, **OPTIONS)


@pytest.mark.parametrize("days_apart", [0, 2, 30])
def test_a_fleet_sorted_by_time_is_split_in_silence(days_apart):
    table = fleet(days_apart=days_apart).rename(columns={"who": "platform"}).sort_values("time")
    assert xs.track(table, **OPTIONS).sizes["traj"] == 3


def test_an_id_as_a_number_and_as_text():
    table = fleet().astype({"who": object})
    table.loc[:9, "who"] = "0"
    assert_kept_apart(table, by="who")


def test_by_takes_the_columns_of_a_dataframe():
    table = fleet().assign(bird=lambda rows: rows.who // 2, trip=lambda rows: rows.who % 2)
    assert_kept_apart(table, by=[table.bird, table.trip])
    assert_kept_apart(table, by=table[["bird", "trip"]])
