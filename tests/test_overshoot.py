"""`Status.OVERSHOOT` along one axis and among scattered points."""

import numpy as np
import pytest
import xarray as xr

import xsmooth as xs

T = np.arange(400.0)
KNOWN = abs(T - 200) > 150
WAVE = xr.DataArray(np.sin((T - 200) / 3 + 1.2), {"t": T}, name="y").where(KNOWN)
CALLS = {
    "spline": ({"smoothing": 0.1}, "order=1 with degree=1"),
    "lowpass": ({"cutoff": 6, "order": 3}, 'ends="trim"'),
}


def track(lon, lat):
    time = np.datetime64("2020") + T[KNOWN].astype("m8[m]")
    return xr.Dataset({"lon": ("time", lon[KNOWN]), "lat": ("time", lat[KNOWN])}, {"time": time})


@pytest.mark.parametrize("method", CALLS)
@pytest.mark.parametrize("derivative", [0, 1])
def test_a_swing_in_a_gap_is_flagged_until_the_remedy_is_taken(method, derivative):
    options, remedy = CALLS[method]
    options = options | {"method": method, "derivative": derivative, "full": True}
    with pytest.warns(xs.SmoothWarning, match=f"OVERSHOOT: .*{remedy}.*max_gap=.*fill"):
        assert WAVE.smooth("t", **options).y_status == xs.Status.OVERSHOOT
    assert WAVE.smooth("t", max_gap=10, **options).y_status == 0
    lower = {"order": 1} | ({"degree": 1} if method == "spline" else {})
    assert WAVE.smooth("t", **options | lower).y_status == 0
    assert WAVE.smooth.fill("t", full=True).y_status == 0


@pytest.mark.parametrize("full", [False, True])
def test_each_series_is_held_to_its_own_range(full):
    y = xr.concat([WAVE] * 2 + [1e3 * WAVE.t.where(KNOWN)] * 18, "n")
    with pytest.warns(xs.SmoothWarning, match="in 2 of 20 series"):
        xs.lowpass(y, "t", cutoff=6, full=full)


def test_a_rejected_spike_does_not_widen_the_range():
    with pytest.warns(xs.SmoothWarning, match="OVERSHOOT"):
        xs.spline(WAVE.where(T != 20, 500), smoothing=0.1, robust=True)


def test_velocities_may_carry_a_fit_where_they_were_measured():
    velocity = np.cos(T / 20) / 20
    y = xr.DataArray(np.sin(T / 20), {"t": T}).where(np.isin(T, [0, 63, 126, 377]))
    options = {"smoothing": 1e-3, "velocity_weight": 1e3}
    assert xs.spline(y, velocity=y.copy(data=velocity), **options).max() > 0.9
    with pytest.warns(xs.SmoothWarning, match="OVERSHOOT: .*velocit"):
        xs.spline(WAVE, velocity=WAVE.differentiate("t"), **options)


def test_a_direction_is_compared_round_its_circle():
    attrs = {"units": "degree", "long_name": "wind direction"}
    # Its fit dips below north, to 359°, which is next to the data.
    step = xr.DataArray(np.where(T < 200, 0.0, 20), {"t": T}, attrs=attrs)
    assert xs.lowpass(step, cutoff=20).max() > 359
    with pytest.warns(xs.SmoothWarning, match="OVERSHOOT"):
        xs.spline((WAVE % 360).assign_attrs(attrs), smoothing=0.1)


@pytest.mark.parametrize("lon", [20, 180])
def test_a_track_is_held_to_its_wider_direction(lon):
    east = (lon + 1e-3 * WAVE.values + 180) % 360 - 180
    options = {"smoothing": 1e3, "at": "10min", "robust": False}
    assert xs.track(track(east, T / 400), **options).smooth_status == 0
    with pytest.warns(xs.SmoothWarning, match="OVERSHOOT"):
        assert xs.track(track(east, T / 4e6), **options).smooth_status == xs.Status.OVERSHOOT


@pytest.mark.parametrize("derivative", [0, {"x": 1}])
def test_scattered_points(derivative):
    x, y = np.random.default_rng(0).uniform(0, 1, (2, 60))
    field = xr.DataArray(np.sin(9 * x), {"x": ("p", x), "y": ("p", y)}, ["p"], name="u")
    options = {"cutoff": 0.5, "order": 4, "at": {"x": [0.5, 4], "y": [0.5]}, "full": True}
    options["derivative"] = derivative
    with pytest.warns(xs.SmoothWarning, match="OVERSHOOT: .*order=2, or extrapolate=False"):
        fit = xs.lowpass(field, ["x", "y"], extrapolate=True, **options)
    assert fit.u_status == xs.Status.OVERSHOOT
    assert xs.lowpass(field, ["x", "y"], **options).u_status == 0
