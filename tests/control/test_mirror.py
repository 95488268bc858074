from dataclasses import replace

import numpy as np
import pytest

import aoquarks as aq
import turbulence as tb


def influence_functions(mirror):
    """(phase_y, phase_x, actuator), from the formula."""
    sensor = mirror.sensor
    line = np.linspace(-sensor.diameter / 2, sensor.diameter / 2, sensor.phase_points)
    x, y = mirror.positions.T
    squared = (line[None, :, None] - x) ** 2 + (line[:, None, None] - y) ** 2
    return np.exp(np.log(mirror.coupling) * squared / sensor.pitch**2)


def test_actuators_stand_on_the_corners_of_the_lit_lenslets():
    sensor = tb.ShackHartmann(2, diameter=2.0, pupil=[[0, 1], [0, 0]])
    assert aq.DeformableMirror(sensor).positions.tolist() == [[0, -1], [1, -1], [0, 0], [1, 0]]


def test_phase_is_a_sum_of_gaussians(mirror):
    commands = np.random.default_rng(0).standard_normal(len(mirror.positions))
    np.testing.assert_allclose(mirror.phase(commands), influence_functions(mirror) @ commands, atol=1e-12)


def test_interaction_matrix_holds_the_corner_differences_of_each_influence_function(sensor):
    mirror = aq.DeformableMirror(replace(sensor, geometry="fried"), coupling=0.2)
    corners = influence_functions(mirror)[::3, ::3]
    along_x, along_y = np.diff(corners, axis=1), np.diff(corners, axis=0)
    expected = np.stack([along_x[1:] + along_x[:-1], along_y[:, 1:] + along_y[:, :-1]]) / 2
    expected[:, ~sensor.mask] = np.nan
    np.testing.assert_allclose(mirror.interaction_matrix, expected, atol=1e-12)


def test_best_commands_solve_least_squares_without_piston(mirror):
    phase = np.random.default_rng(0).standard_normal(mirror.pupil.shape) + 5
    columns, target = influence_functions(mirror)[mirror.pupil], phase[mirror.pupil]
    no_piston = 1e5 * columns.mean(axis=0)
    expected = np.linalg.lstsq(np.vstack([columns, no_piston]), np.append(target - target.mean(), 0))[0]
    np.testing.assert_allclose(mirror.best_commands(phase), expected, atol=1e-6)


def test_reconstructor_matches_its_formula_with_a_dense_kolmogorov_covariance(mirror, sensor):
    side, lit = sensor.phase_points, np.stack([sensor.mask] * 2)
    points = np.argwhere(np.ones((side, side)))
    covariance = -(np.linalg.norm(points[:, None] - points, axis=2) ** (5 / 3))
    impulses = np.eye(side**2).reshape(-1, side, side)
    measure, fit = sensor.slopes(impulses)[:, lit].T, mirror.best_commands(impulses).T
    interaction = mirror.interaction_matrix[lit]
    prior, alias = fit @ covariance @ fit.T, measure - interaction @ fit
    noise = 0.05 * np.diag(np.diag(measure @ covariance @ measure.T))
    total = interaction @ prior @ interaction.T + alias @ covariance @ alias.T + noise
    expected = prior @ interaction.T @ np.linalg.inv(total)
    np.testing.assert_allclose(mirror.reconstructor(0.05)[:, lit], expected, atol=1e-8)


@pytest.mark.parametrize("geometry", ["average", "fried"])
def test_the_reconstructor_passes_tilt_gives_no_piston_and_damps_waffle(sensor, geometry):
    mirror = aq.DeformableMirror(replace(sensor, geometry=geometry))
    lit = np.stack([sensor.mask] * 2)
    matrix = mirror.reconstructor(0.03)[:, lit]
    tilt, waffle = mirror.positions[:, 0], np.cos(np.pi * mirror.positions.sum(axis=1) / sensor.pitch)
    round_trip = matrix @ mirror.interaction_matrix[lit]
    assert tilt @ round_trip @ tilt / (tilt @ tilt) == pytest.approx(1, abs=0.05)
    assert abs(waffle @ round_trip @ waffle) < 0.15 * (waffle @ waffle)

    from_noise, pattern = mirror.phase(matrix.T)[:, mirror.pupil], mirror.phase(waffle)[mirror.pupil]
    assert np.abs(from_noise.mean(axis=1)).max() < 1e-10
    assert np.sum((from_noise @ pattern) ** 2) < 0.005 * np.sum(from_noise**2) * (pattern @ pattern)


def test_an_obscured_pupil_is_an_annulus():
    mirror = aq.DeformableMirror(tb.ShackHartmann(16, points_per_lenslet=6, pupil="circle", obscuration=0.3))
    assert not mirror.pupil[48, 48]
    assert mirror.pupil.sum() == pytest.approx(np.pi * 48**2 * (1 - 0.3**2), rel=0.04)


def test_bad_mirrors_are_refused(mirror, sensor):
    with pytest.raises(ValueError, match="coupling must be from"):
        aq.DeformableMirror(sensor, coupling=15)
    with pytest.raises(ValueError, match="hides the fitting error"):
        aq.DeformableMirror(replace(sensor, points_per_lenslet=1))
    with pytest.raises(MemoryError, match="fewer lenslets"):
        aq.DeformableMirror(tb.ShackHartmann(1000))
    with pytest.raises(ValueError, match="commands of shape"):
        mirror.phase([1, 2])
