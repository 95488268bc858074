"""The long-exposure image of a star, by Fraunhofer diffraction."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .reconstructor import Array

_PIXELS_AT_ONCE = 2**17


def psf_pixels(points: int) -> int:
    """Pixels along a side: two or more in λ/D, so that the image does not wrap its own fringes."""
    return int(fft.next_fast_len(2 * points))


def psf_angles(points: int, spacing: float, wavelength: float) -> Array:
    """The angle on the sky of each pixel, in arcseconds."""
    return fft.fftshift(fft.fftfreq(psf_pixels(points), spacing)) * math.degrees(wavelength) * 3600


def peak_intensities(phase: Array) -> Array:
    """The centre of each frame's image, over that of a flat wavefront, from ``phase`` (time, points)."""
    return np.abs(_field(phase).mean(axis=1, dtype=complex)) ** 2


def _field(phase: Array) -> NDArray[np.complex64]:
    # Single precision keeps six digits of the Strehl ratio, and its sines are vectorised.
    single = phase.astype(np.float32)
    field = np.empty(phase.shape, np.complex64)
    field.real, field.imag = np.cos(single), np.sin(single)
    return field


class Exposure:
    """Adds up the images of the frames that it is given."""

    def __init__(self, pupil: NDArray[np.bool_]) -> None:
        self.pupil, self.pixels, self.frames = pupil, psf_pixels(len(pupil)), 0
        self.total = np.zeros((self.pixels, self.pixels))

    def add(self, phase: Array) -> None:
        """``phase`` is (time, pupil points), in radians at the image's wavelength."""
        batch = max(1, _PIXELS_AT_ONCE // self.pixels**2)
        for start in range(0, len(phase), batch):
            part = phase[start : start + batch]
            field = np.zeros((len(part), *self.pupil.shape), np.complex64)
            field[:, self.pupil] = _field(part)
            # One axis at a time, so that the rows of padding are not transformed.
            image = fft.fft(fft.fft(field, self.pixels, axis=1), self.pixels, axis=2)
            parts = image.view(np.float32)
            power = np.einsum("kyx,kyx->yx", parts, parts)
            self.total += power[:, ::2] + power[:, 1::2]
        self.frames += len(phase)

    def psf(self) -> Array:
        """The mean image, centred on pixel ``pixels // 2``, where a flat wavefront would give 1."""
        return fft.fftshift(self.total) / (self.frames * float(self.pupil.sum()) ** 2)
