import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import turbulence as tb


@pytest.mark.parametrize("geometry", ["average", "fried"])
def test_a_pure_tilt_gives_its_rise_across_a_lenslet_on_its_own_axis(geometry):
    sensor = tb.ShackHartmann(4, diameter=2.0, geometry=geometry)
    y, x = np.mgrid[0:2:13j, 0:2:13j]
    slopes = sensor.slopes(3 * x - 5 * y + 7)
    assert_allclose(slopes[0], 1.5)
    assert_allclose(slopes[1], -2.5)


@given(lenslets=st.integers(1, 4), side=st.integers(1, 5), geometry=st.sampled_from(["average", "fried"]))
def test_slopes_are_differences_of_opposite_edges(lenslets, side, geometry):
    sensor = tb.ShackHartmann(lenslets, points_per_lenslet=side, geometry=geometry)
    phase = np.random.default_rng(0).normal(size=(2, side * lenslets + 1, side * lenslets + 1))
    slopes = sensor.slopes(phase)
    for k, y, x in np.ndindex(2, lenslets, lenslets):
        cell = phase[k, y * side : (y + 1) * side + 1, x * side : (x + 1) * side + 1]
        rises = np.array([cell[:, -1] - cell[:, 0], cell[-1] - cell[0]])
        expected = np.trapezoid(rises) / side if geometry == "average" else rises[:, [0, -1]].mean(axis=1)
        assert_allclose(slopes[k, :, y, x], expected, atol=1e-12)


def test_a_circle_lights_the_lenslets_whose_centres_are_in_the_annulus():
    radius = np.hypot(*np.mgrid[-7.5:8, -7.5:8]) / 8
    assert_array_equal(
        tb.ShackHartmann(16, pupil="circle", obscuration=0.3).mask, (radius > 0.3) & (radius < 1)
    )
    assert tb.ShackHartmann(5, pupil="circle").mask[2, 2]


def test_a_sensor_with_a_mask_is_a_value():
    mask = np.tri(3, dtype=int)
    sensor = tb.ShackHartmann(3, pupil=mask)
    mask[:] = 1
    assert sensor.mask.sum() == 6
    assert {sensor} == {pickle.loads(pickle.dumps(sensor)), replace(sensor, snr_db=15)}
    assert sensor != replace(sensor, pupil=np.tri(3).T)


def test_seeing_and_strengths_set_each_layers_r0():
    atmosphere = tb.Atmosphere.from_seeing(0.8, strengths=[3, 1], wind_speed=[5, 20], outer_scale=30)
    r0 = 0.98 * 500e-9 / np.radians(0.8 / 3600)
    assert_allclose([layer.r0 for layer in atmosphere.layers], r0 * np.array([0.75, 0.25]) ** -0.6)
    assert_allclose([atmosphere.r0, atmosphere.seeing], [r0, 0.8])
    assert atmosphere.layers[1] == tb.Layer(atmosphere.layers[1].r0, 30, 20)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tb.Layer(-0.1), "r0 must be from"),
        (lambda: tb.Layer("0.2"), "r0 must be a finite number"),
        (lambda: tb.Layer(0.2, outer_scale=2000), "from 0.1 to 1000 m; got 2000"),
        (lambda: tb.Layer(0.2, wind_speed=np.nan), "wind_speed"),
        (lambda: tb.Layer(0.2, boiling_time=0), "boiling_time must be above 0"),
        (lambda: tb.Atmosphere([]), "one Layer or more"),
        (lambda: tb.Atmosphere([tb.Layer(0.2)], wavelength=500), "wavelength"),
        (lambda: tb.Atmosphere.from_r0(0.2, strengths=[1, 2, 3], wind_speed=[1, 2]), "2 values for 3 layers"),
        (lambda: tb.ShackHartmann(2.5), "whole number"),
        (lambda: tb.ShackHartmann(geometry="hudgin"), "'average' or 'fried'"),
        (lambda: tb.ShackHartmann(obscuration=0.2), "needs a circular pupil"),
        (lambda: tb.ShackHartmann(pupil="circle", obscuration=1), "no lenslet lit"),
        (lambda: tb.ShackHartmann(pupil=np.ones((3, 3))), r"shape \(3, 3\)"),
        (lambda: tb.ShackHartmann(2, pupil=[[1, 0.5], [1, 1]]), "only 0 and 1"),
        (lambda: tb.ShackHartmann().slopes(np.zeros((30, 30))), "31, 31"),
        (lambda: tb.simulate(frames=0), "frames must be at least 1"),
        (lambda: tb.simulate(seed=-1), "seed"),
        (lambda: tb.simulate(tb.ShackHartmann()), "must be an Atmosphere"),
        (lambda: tb.simulate(tb.Atmosphere([tb.Layer(0.2, wind_speed=1e9)])), "phase points a frame"),
        (lambda: tb.best_vaf(horizon=0.5), "horizon must be at least 1"),
    ],
)
def test_unphysical_settings_are_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        make()
