"""A seeded scene to try things on: glossy balls on a woven, chequered cloth."""

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.images.header import Band, Header
from talgebra_cli.images.model import Pixels, Raster

_SIDE, _BANDS, _BALLS, _SEED = 512, 31, 26, 7
_SENSOR_NOISE = 60


def synthetic_scene(noise: float = 0, has_holes: bool = False) -> Raster:
    """The scene, perhaps with more noise of this standard deviation and with nodata."""
    generator = np.random.default_rng(_SEED)
    wavelengths = np.linspace(400, 700, _BANDS)
    y, x = np.mgrid[0 : 1 : _SIDE * 1j, 0 : 1 : _SIDE * 1j]

    def reflectance() -> Array:
        centres = generator.uniform(400, 700, (2, 1))
        widths = generator.uniform(12, 70, (2, 1))
        return np.asarray(
            0.05 + [0.65, 0.2] @ np.exp(-(((wavelengths - centres) / widths) ** 2) / 2)
        )

    across, along = x * 0.94 + y * 0.34, y * 0.94 - x * 0.34 + 0.02 * np.sin(9 * x)
    squares = 0.5 + 0.5 * np.tanh(25 * np.sin(22 * across) * np.sin(22 * along))
    weave = 1 + 0.05 * np.sin(420 * across) * np.sin(420 * along)
    cloth = 0.22 + 0.1 * (wavelengths - 400) / 300
    scene = ((0.6 + 0.9 * squares) * weave)[..., None] * cloth
    for _ in range(_BALLS):
        row, column = generator.uniform(0.06, 0.94, 2)
        radius = generator.uniform(0.035, 0.11)
        u, v = (x - column) / radius, (y - row) / radius
        scene *= (1 - 0.55 * np.exp(-((np.hypot(u - 0.3, v - 0.35) / 1.05) ** 6)))[..., None]
        cover = np.clip((1 - np.hypot(u, v)) * radius * _SIDE / 1.5, 0, 1)
        ball = cover > 0
        u, v, cover = u[ball], v[ball], cover[ball, None]
        light = np.maximum(-0.45 * u - 0.5 * v + 0.74 * np.sqrt(1 - u**2 - v**2), 0)[:, None]
        surface = (0.2 + 0.85 * light) * reflectance() + 0.4 * light**60
        scene[ball] += cover * (surface - scene[ball])
    scene *= (1 - 0.5 * ((x - 0.4) ** 2 + (y - 0.4) ** 2))[..., None]
    counts = scene * (62000 / scene.max()) + generator.normal(0, _SENSOR_NOISE, scene.shape)
    counts += generator.normal(0, noise, scene.shape) if noise else 0
    samples, nodata = np.clip(np.rint(counts), has_holes, 65535).astype(np.uint16), None
    if has_holes:
        rows, columns, places = np.indices(samples.shape, sparse=True)
        is_dead = (places % 4 == 2) & ((columns + 11 * places) % 64 < 2)
        samples[is_dead | ((rows + columns // 6) % 96 < 3)] = nodata = 0
    bands = tuple(Band(wavelength=float(wavelength), nodata=nodata) for wavelength in wavelengths)
    header = Header(
        "tiff", _SIDE, _SIDE, "uint16", bands, photometric="grey", wavelength_units="nm"
    )
    return Raster.of(header, Pixels(samples))
