"""Fields with known answers, and a direct solver that shares no code with the package."""

import warnings

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.special import eval_legendre

EARTH_RADIUS = 6_371_008.8


def sheet(values):
    """Label an array with plain dimensions and no coordinates."""
    return xr.DataArray(values, dims=["w", "z", "y", "x"][-np.ndim(values) :], name="f")


def globe(function, step=5.0, lat=None):
    """Evaluate a function of the unit vector (x, y, z) on a global grid."""
    lat = np.arange(-90 + step / 2, 90, step) if lat is None else np.asarray(lat, dtype=float)
    lon = np.arange(0, 360, step)
    phi, lam = np.meshgrid(np.radians(lat), np.radians(lon), indexing="ij")
    values = function(np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi))
    return xr.DataArray(values, {"lat": lat, "lon": lon}, name="f", attrs={"units": "K"})


def vectors(lat, lon):
    lat, lon = np.radians(lat, dtype=float), np.radians(lon, dtype=float)
    return np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def harmonic(lat, lon, degree, towards=(70, 40)):
    """A spherical harmonic about a place, with 2-D coordinates, and its wavelength."""
    values = eval_legendre(degree, np.tensordot(vectors(*towards), vectors(lat, lon), 1))
    coords = {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}
    wavelength = 2 * np.pi * EARTH_RADIUS / np.sqrt(degree * (degree + 1))
    return xr.DataArray(values, coords, ("y", "x"), name="f"), f"{wavelength / 1e3}km"


def tripolar(pivot=0.5, halo=0, overlap=0, size=48):
    """Confocal ellipses on a polar stereographic map. The last row lies `pivot` from the fold."""
    step = 2 * np.pi / size
    rows = step * (pivot + np.arange(int(6.5 / step), -1 - halo, -1))
    w = 0.4 * np.cosh(rows[:, None] + 1j * step * (pivot + np.arange(size + overlap)))
    return 90 - 2 * np.degrees(np.arctan(abs(w))), np.degrees(np.angle(w))


def peaks(size):
    """MATLAB's test surface, which Garcia's Fig. 2 uses."""
    x, y = np.meshgrid(*[np.linspace(-3, 3, size)] * 2)
    return (
        3 * (1 - x) ** 2 * np.exp(-(x**2) - (y + 1) ** 2)
        - 10 * (x / 5 - x**3 - y**5) * np.exp(-(x**2) - y**2)
        - np.exp(-((x + 1) ** 2) - y**2) / 3
    )


def damaged_peaks(size, seed=0, corner=(0.5, 0.5)):
    """The surface, and a copy with unit noise, half its cells gone and a hole a sixth as wide."""
    rng, truth = np.random.default_rng(seed), peaks(size)
    data = np.where(rng.random(truth.shape) < 0.5, np.nan, truth + rng.normal(size=truth.shape))
    top, left = (int(fraction * size) for fraction in corner)
    data[top : top + size // 6, left : left + size // 6] = np.nan
    return truth, data


def ripples(shape, missing=0.0, noise=0.2, seed=0):
    """Noisy waves in any number of dimensions, with a fraction of the cells missing."""
    rng = np.random.default_rng(seed)
    waves = sum(np.sin(index / (5 + 2 * k) + k) for k, index in enumerate(np.indices(shape)))
    return np.where(rng.random(shape) < missing, np.nan, waves + rng.normal(0, noise, shape))


def relative_error(estimate, truth):
    return np.linalg.norm(np.asarray(estimate) - truth) / np.linalg.norm(truth)


def coverage(fit, truth, cells):
    """The share of these cells that lie in the 95% interval for a new observation."""
    inside = abs(fit.f - truth) < 1.96 * np.hypot(fit.f_stderr, fit.f_noise)
    return inside.values[np.asarray(cells)].mean()


def penalty_matrix(inside, smoothing, order=2, tension=0.0, periodic=()):
    """The penalty on the cells that are `inside`, from differences between neighbours."""
    number = np.where(inside, np.cumsum(inside).reshape(inside.shape) - 1, -1)
    laplacian = sparse.csr_array((inside.sum(),) * 2)
    identity = sparse.eye_array(inside.sum(), format="csr")
    for axis in range(inside.ndim):
        after = np.roll(number, -1, axis)
        if axis not in periodic:
            np.moveaxis(after, axis, 0)[-1] = -1
        pairs = (number >= 0) & (after >= 0)
        difference = identity[after[pairs]] - identity[number[pairs]]
        laplacian = laplacian + difference.T @ difference
    power = sparse.linalg.matrix_power(laplacian, order)
    return smoothing * ((1 - tension) * power + tension * laplacian)


def direct(values, smoothing, weights=1.0, inside=None, **penalty):
    """Solve Garcia's normal equations by sparse elimination."""
    inside = np.ones(values.shape, bool) if inside is None else inside
    trust = np.where(np.isnan(values), 0.0, weights)[inside]
    matrix = sparse.diags_array(trust) + penalty_matrix(inside, smoothing, **penalty)
    solution = np.full(values.shape, np.nan)
    load = trust * np.nan_to_num(values[inside])
    solution[inside] = spsolve(matrix.tocsc(), load, permc_spec="MMD_AT_PLUS_A")
    return solution


def hidden_cases(data, esa_years=(1983, 2014), alboran_pairs=((0, 3), (1, 5))):
    """Yield a name, a real map, a copy with cells hidden under a real mask, and its sea mask."""
    grids = data / "grids"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        coverage = xr.load_dataset(grids / "hadcrut4_anom_1877-09_1893-08.nc").tas
        esa = xr.load_dataset(grids / "esacci_sst_anom_5deg_march_1982-2022.nc").sst_anomaly
        hadsst = xr.load_dataset(grids / "hadsst4_anom_2014-03.nc").tos[0]
        alboran = xr.load_dataset(grids / "alboran_avhrr_sst_clouds.nc")
    seen = np.roll(coverage.coarsen(lat=2).mean().notnull().values, 36, axis=-1)
    maps = {f"ESA {year}": esa.sel(time=str(year))[0] for year in esa_years}
    for name, truth in (maps | {"HadSST 2014": hadsst}).items():
        truth = truth.where(abs(truth) < 100)
        for year, observed in zip((1877, 1893), seen, strict=True):
            yield f"{name}, coverage of {year}", truth, truth.where(observed), None
    for day, clouds in alboran_pairs:
        truth = alboran.SST[day]
        name = f"Alboran day {day + 1}, clouds of day {clouds + 1}"
        yield name, truth, truth.where(alboran.SST[clouds].notnull().values), alboran["mask"]


def lowpass_grid(array, dim, **options):
    """The low-pass filter, by default over all dimensions."""
    return array.smooth.lowpass(dim or array.dims, **options)
