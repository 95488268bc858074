import numpy as np
import pytest
from aotools import structure_function_vk
from numpy.testing import assert_allclose

import turbulence as tb

NOISELESS = {"snr_db": np.inf}


def change_variance(values, lag=1):
    return np.mean((values[lag:] - values[:-lag]) ** 2)


@pytest.mark.parametrize(("outer_scale", "frames"), [(0.1, 20_000), (1, 50_000), (10, 400_000)])
def test_the_structure_function_is_von_karmans_along_and_across_the_wind(blowing, outer_scale, frames):
    sensor = tb.ShackHartmann(1, diameter=1.0, points_per_lenslet=10, **NOISELESS)
    parts = tb.simulate_chunks(blowing(sensor, 1, outer_scale=outer_scale), sensor, frames=frames, phase=True)
    edge = np.concatenate([part.phase.values[:, :, 0].copy() for part in parts])
    for values, lags in (edge, np.array([1, 2, 3, 10, 30, 100, 300])), (edge.T, np.array([1, 2, 5, 10])):
        measured = [change_variance(values, lag) for lag in lags]
        assert_allclose(measured, structure_function_vk(0.1 * lags, 0.2, outer_scale), rtol=0.03)


@pytest.mark.parametrize("outer_scale", [100, 1000])
def test_the_largest_outer_scales_are_all_there(blowing, outer_scale):
    sensor = tb.ShackHartmann(1, diameter=outer_scale / 1000, points_per_lenslet=1, **NOISELESS)
    run = tb.simulate(blowing(sensor, 20, outer_scale=outer_scale), sensor, frames=100_000, phase=True)
    lags = np.array([1, 4, 16, 64])
    expected = structure_function_vk(outer_scale / 50 * lags, 0.2, outer_scale)
    assert_allclose([change_variance(run.phase.values, lag) for lag in lags], expected, rtol=0.04)


@pytest.mark.parametrize("direction", [0, 30, 45, 90, 200])
@pytest.mark.parametrize("shift", [0.37, 1, 2.6])
def test_slopes_and_their_changes_have_the_variance_of_theory_in_any_wind(blowing, shift, direction):
    # A short outer scale keeps the sampling error of a short run near 0.7 %.
    geometry = "fried" if direction in (30, 90) else "average"
    sensor = tb.ShackHartmann(6, diameter=0.6, geometry=geometry, **NOISELESS)
    atmosphere = blowing(sensor, shift, direction, outer_scale=1)
    slopes = tb.simulate(atmosphere, sensor, frames=int(12_000 / shift)).slopes.values
    now, next_frame = (np.diag(tb.slope_covariance(atmosphere, sensor, lag=lag)).mean() for lag in (0, 1))
    assert np.mean(slopes**2) == pytest.approx(now, rel=0.03)
    assert change_variance(slopes) == pytest.approx(2 * (now - next_frame), rel=0.05)


@pytest.mark.parametrize("direction", [0, 30])
def test_a_very_slow_wind_is_not_smoothed_in_time(blowing, direction):
    sensor = tb.ShackHartmann(4, **NOISELESS)
    atmosphere = blowing(sensor, 0.005, direction)
    slopes = tb.simulate(atmosphere, sensor, frames=20_000).slopes.values
    now, next_frame = (np.diag(tb.slope_covariance(atmosphere, sensor, lag=lag)).mean() for lag in (0, 1))
    assert change_variance(slopes) == pytest.approx(2 * (now - next_frame), rel=0.07)


@pytest.mark.parametrize(
    ("x", "y", "frames"),
    [
        (1, 0, 1),
        (-2, 0, 1),
        (0, 1, 1),
        (0, -3, 1),
        (2, 1, 1),
        (-1, 3, 2),
        (-2, -2, 3),
        (3, -1, 5),
        (1, 0, 100),
    ],
)
def test_the_pattern_moves_to_where_the_wind_direction_points(blowing, x, y, frames):
    sensor = tb.ShackHartmann(5)
    atmosphere = blowing(sensor, np.hypot(x, y) / frames, np.degrees(np.arctan2(y, x)))
    phase = tb.simulate(atmosphere, sensor, frames=frames + 1, phase=True).phase.values
    moved = np.roll(phase[0], (y, x), axis=(0, 1))
    assert_allclose(phase[-1, 3:-3, 3:-3], moved[3:-3, 3:-3], atol=1e-6)
    assert np.abs(phase[-1] - phase[0]).max() > 0.1


def test_without_wind_the_pattern_stands_still():
    slopes = tb.simulate(tb.Atmosphere([tb.Layer(0.2)]), frames=3000).true_slopes.values
    assert (slopes == slopes[0]).all()
    assert slopes[0].std() > 0.3


@pytest.mark.parametrize(("shift", "direction"), [(0, 0), (1.3, 120)])
def test_boiling_decays_the_covariance_at_its_time_constant(blowing, shift, direction):
    sensor = tb.ShackHartmann(4, **NOISELESS)
    frozen = blowing(sensor, shift, direction, outer_scale=0.5)
    boiling = blowing(sensor, shift, direction, outer_scale=0.5, boiling_time=3 / sensor.frame_rate)
    slopes = tb.simulate(boiling, sensor, frames=1500).slopes.values.reshape(1500, -1)
    for lag in 0, 1, 4:
        expected = np.exp(-lag / 3) * tb.slope_covariance(frozen, sensor, lag=lag)
        assert_allclose(tb.slope_covariance(boiling, sensor, lag=lag), expected, atol=1e-12)
        measured = slopes[lag:].T @ slopes[: len(slopes) - lag] / len(slopes)
        assert np.vdot(measured, expected) / np.vdot(expected, expected) == pytest.approx(1, abs=0.07)


def test_a_million_frames_neither_drift_nor_repeat(blowing):
    sensor = tb.ShackHartmann(1, diameter=0.1, **NOISELESS)
    atmosphere = blowing(sensor, 1, outer_scale=2)
    slope = tb.simulate(atmosphere, sensor, frames=10**6).slopes.values[:, 1, 0, 0]
    tenths, variance = slope.reshape(10, -1), tb.slope_variance(atmosphere, sensor)
    assert_allclose(tenths.var(axis=1), variance, rtol=0.06)
    assert np.abs(tenths.mean(axis=1)).max() < 0.06 * np.sqrt(variance)
    echo = np.fft.irfft(np.abs(np.fft.rfft(slope, 2**21)) ** 2)[: len(slope)]
    assert np.abs(echo[200:]).max() < 0.03 * echo[0]
