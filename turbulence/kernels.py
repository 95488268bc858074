"""The compiled inner loops. They share a file because numba's cache does not follow calls between files."""

import numpy as np
from numba import njit
from numpy.typing import NDArray

Array = NDArray[np.float64]
Noise = NDArray[np.complex64]

TAPS = 6
NODES = 10  # of the polynomial that carries a band to the next finer lattice

# Without "nnan", so that a NaN in a caller's phase stays one.
_compiled = njit(cache=True, nogil=True, fastmath={"contract"})


@_compiled
def add_slopes(phase: Array, edge: Array, transposed: bool, slopes: Array) -> None:
    """Add to ``slopes`` (time, 2, y, x) those of ``phase`` (time, y, x); (time, x, y) if ``transposed``."""
    side = len(edge) - 1
    width = phase.shape[2]
    columns = (width - 1) // side
    mean, rise = np.empty(width), np.empty(width)
    for k in range(len(phase)):
        for row in range((phase.shape[1] - 1) // side):
            low, high = phase[k, row * side], phase[k, row * side + side]
            for j in range(width):
                mean[j] = edge[0] * (low[j] + high[j])
                rise[j] = high[j] - low[j]
            for i in range(1, side):
                if edge[i]:
                    weight, line = edge[i], phase[k, row * side + i]
                    for j in range(width):
                        mean[j] += weight * line[j]
            for column in range(columns):
                # Unsigned indices spare numba its test for negative ones.
                left, right = np.uint64(column * side), np.uint64(column * side + side)
                within = mean[right] - mean[left]
                between = edge[0] * (rise[left] + rise[right])
                for i in range(1, side):
                    if edge[i]:
                        between += edge[i] * rise[left + np.uint64(i)]
                if transposed:
                    slopes[k, 0, column, row] += between
                    slopes[k, 1, column, row] += within
                else:
                    slopes[k, 0, row, column] += within
                    slopes[k, 1, row, column] += between


@_compiled
def _weights_at(table: Array, fraction: float, weights: Array) -> None:
    place = fraction * (len(table) - 2)
    entry = int(place)
    for tap in range(TAPS):
        weights[tap] = table[entry, tap] + (place - entry) * (table[entry + 1, tap] - table[entry, tap])


@_compiled
def read_strip(
    strip: Array, first_row: int, travel: Array, along: Array, across: Array, table: Array, phase: Array
) -> None:
    """Interpolate ``phase`` (time, line, point) from a ``strip`` whose row 0 is ``first_row``.

    In frame k a line lies at row ``travel[k] + along[line]`` and begins at column ``across[line]``.
    ``table`` holds the filter for fractions from 0 to one step past 1.
    """
    points = phase.shape[2]
    reach = points + TAPS - 1
    blend, u, w = np.empty(reach), np.empty(TAPS), np.empty(TAPS)
    for line in range(len(along)):
        left = int(across[line])
        _weights_at(table, across[line] - left, w)
        w0, w1, w2, w3, w4, w5 = w[0], w[1], w[2], w[3], w[4], w[5]
        for k in range(len(travel)):
            place = travel[k] + along[line]
            _weights_at(table, place - int(place), u)
            u0, u1, u2, u3, u4, u5 = u[0], u[1], u[2], u[3], u[4], u[5]
            row = int(place) - first_row
            a, b, c = strip[row, left:], strip[row + 1, left:], strip[row + 2, left:]
            d, e, f = strip[row + 3, left:], strip[row + 4, left:], strip[row + 5, left:]
            for j in range(reach):
                blend[j] = u0 * a[j] + u1 * b[j] + u2 * c[j] + u3 * d[j] + u4 * e[j] + u5 * f[j]
            out = phase[k, line]
            for j in range(points):
                near = w0 * blend[j] + w1 * blend[j + 1] + w2 * blend[j + 2]
                out[j] = near + w3 * blend[j + 3] + w4 * blend[j + 4] + w5 * blend[j + 5]


@_compiled
def add_windows(strips: Array, starts: NDArray[np.int64], slopes: Array) -> None:
    """Add to each frame of ``slopes`` (time, 2, y, x) a window of ``strips`` (piece, 2, rows, columns).

    ``starts`` (time, 3) holds each window's piece, first row and first column.
    """
    for k in range(len(slopes)):
        piece, top, left = starts[k, 0], starts[k, 1], np.uint64(starts[k, 2])
        for axis in range(2):
            for y in range(slopes.shape[2]):
                for x in range(np.uint64(slopes.shape[3])):
                    slopes[k, axis, y, x] += strips[piece, axis, top + y, left + x]


@_compiled
def convolve_columns(noise: Noise, kernel: Noise, modes: Noise) -> None:
    """Convolve each column of ``noise`` with a Hermitian filter, into the rows that it covers whole.

    ``kernel`` (columns, reach + 1) holds the filters from their centres on.
    """
    reach, rows = kernel.shape[1] - 1, len(modes)
    real, imag = np.empty(len(noise), np.float32), np.empty(len(noise), np.float32)
    real_sum, imag_sum = np.empty(rows, np.float32), np.empty(rows, np.float32)
    for column in range(noise.shape[1]):
        for i in range(len(noise)):
            real[i], imag[i] = noise[i, column].real, noise[i, column].imag
        centre, re, im = kernel[column, 0].real, real[reach:], imag[reach:]
        for i in range(rows):
            real_sum[i], imag_sum[i] = centre * re[i], centre * im[i]
        for lag in range(1, reach + 1):
            even, odd = kernel[column, lag].real, kernel[column, lag].imag
            re_before, im_before = real[reach - lag :], imag[reach - lag :]
            re_after, im_after = real[reach + lag :], imag[reach + lag :]
            for i in range(rows):
                a, b, c, d = re_before[i], re_after[i], im_before[i], im_after[i]
                real_sum[i] = real_sum[i] + even * (a + b) - odd * (c - d)
                imag_sum[i] = imag_sum[i] + even * (c + d) + odd * (a - b)
        for i in range(rows):
            modes[i, column] = complex(real_sum[i], imag_sum[i])


@_compiled
def add_refined(coarse: Array, weights: Array, rows: Array) -> None:
    """Add to ``rows`` those interpolated from ``coarse``; ``weights`` is (rows to a coarse one, NODES)."""
    ratio, width = len(weights), rows.shape[1]
    for k in range(len(rows)):
        first, w = k // ratio, weights[k % ratio]
        for j in range(width):
            total = rows[k, j]
            for node in range(NODES):
                total += w[node] * coarse[first + node, j]
            rows[k, j] = total
