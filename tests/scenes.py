"""Seeded test images. Sides are distinct primes where they can be, so swapped axes fail."""

import numpy as np


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def natural(shape, seed=0, decay=1.5):
    """Values in [0, 1] whose spectrum falls as a photograph's does."""
    squares = sum(np.ix_(*(np.fft.fftfreq(size, 1 / size) ** 2 for size in shape)))
    field = np.fft.ifftn(np.fft.fftn(noise(shape, seed)) / (1 + squares) ** (decay / 2)).real
    return (field - field.min()) / np.ptp(field)


def photo(shape=(23, 19, 3), dtype=np.uint8, seed=0):
    top = np.iinfo(dtype).max if np.dtype(dtype).kind in "iu" else 1
    return (natural(shape, seed) * top * 0.98).astype(dtype)


def low_rank(shape, rank, seed=0):
    tensor = noise([min(rank, size) for size in shape], seed)
    for mode, size in enumerate(shape):
        tensor = np.tensordot(tensor, noise((len(tensor), size), seed + mode + 1), (0, 0))
    return tensor


def graded(shape, values, seed=0):
    """A tensor with these singular values in every mode."""
    factors = [np.linalg.qr(noise((n, len(values)), seed + n)).Q for n in shape]
    return np.einsum("r,ir,jr,kr->ijk", values, *factors, optimize=True)


def cube(shape, seed=0, sigma=0.004):
    """Values in [0, 1]: five materials' spectra, mixed smoothly, with a little noise."""
    fields = np.dstack([natural(shape[:2], seed + k) * 0.6**k for k in range(5)])
    mixed = fields @ np.abs(noise((5, shape[2]), seed + 9)) + sigma * noise(shape, seed + 3)
    return (mixed - mixed.min()) / np.ptp(mixed)


def fields(shape, seed=0):
    """Values in [0, 1]: fields with sharp edges, each with its own spectrum, texture and rows."""
    generator = np.random.default_rng(seed)
    count, (rows, columns) = 14, np.indices(shape[:2])
    centres = generator.random((count, 2, 1, 1)) * np.reshape(shape[:2], (2, 1, 1))
    field = np.hypot(rows - centres[:, 0], columns - centres[:, 1]).argmin(axis=0)
    spectra = np.array([natural((shape[2],), seed + k, decay=1) for k in range(count)])
    angles = generator.uniform(0, np.pi, count)[field]
    furrows = np.sin(0.9 * (rows * np.cos(angles) + columns * np.sin(angles)))
    brightness = 0.6 + 0.06 * furrows + 0.3 * natural(shape[:2], seed, decay=1.2)
    return brightness[..., None] * (0.2 + 0.8 * spectra[field])
