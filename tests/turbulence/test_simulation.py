import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import turbulence as tb

SENSOR = tb.ShackHartmann(3, pupil=[[0, 1, 1], [1, 1, 1], [1, 0, 0]], points_per_lenslet=2)
WHOLE = 500 / 6  # m/s for one phase point a frame
FROZEN = [tb.Layer(0.2, 10, 3 * WHOLE, direction) for direction in (0, 90, 180, 270, 25, 250)]
MIXED = tb.Atmosphere([*FROZEN, tb.Layer(0.3), tb.Layer(0.3, 20, 1.0, 10), tb.Layer(0.4, 2, 30, 70, 0.1)])


def test_slopes_are_the_sensor_applied_to_the_phase_whether_or_not_it_is_asked_for():
    run = tb.simulate(MIXED, SENSOR, frames=30, phase=True)
    assert run.phase.dims == ("time", "phase_y", "phase_x")
    assert_allclose(run.true_slopes, SENSOR.slopes(run.phase), atol=1e-11)
    xr.testing.assert_identical(run.slopes, tb.simulate(MIXED, SENSOR, frames=30, true_slopes=False).slopes)


@pytest.mark.parametrize(("layers", "frames", "chunk"), [(MIXED.layers, 20, 1), (FROZEN, 1500, 401)])
def test_chunk_size_does_not_change_a_simulation(layers, frames, chunk):
    settings = {"atmosphere": tb.Atmosphere(layers), "sensor": SENSOR, "frames": frames, "phase": True}
    joined = xr.concat(list(tb.simulate_chunks(**settings, chunk=chunk)), "time")
    xr.testing.assert_identical(joined, tb.simulate(**settings))


def test_a_run_is_labelled_and_unlit_lenslets_are_nan():
    slopes = tb.simulate(sensor=SENSOR, frames=3).slopes
    assert slopes.dims == ("time", "axis", "y", "x")
    assert slopes.axis.values.tolist() == ["x", "y"]
    assert_allclose([slopes.time, slopes.x], [[0, 0.002, 0.004], [-1 / 3, 0, 1 / 3]])
    assert_array_equal(slopes.notnull(), np.broadcast_to(SENSOR.mask, slopes.shape))


@pytest.mark.parametrize("snr_db", [-5, 30])
def test_the_noise_is_white_and_the_snr_is_as_asked(blowing, snr_db):
    sensor = tb.ShackHartmann(6, snr_db=snr_db)
    run = tb.simulate(blowing(sensor, 2, outer_scale=1), sensor, frames=10_000)
    noise = (run.slopes - run.true_slopes).values
    assert 10 * np.log10(run.true_slopes.values.var() / noise.var()) == pytest.approx(snr_db, abs=0.1)
    assert abs(np.mean(noise[1:] * noise[:-1])) < 0.01 * noise.var()


def test_the_recorded_seed_repeats_a_run_and_another_does_not():
    rng = np.random.default_rng(1)
    first, second = (tb.simulate(frames=5, seed=rng) for _ in range(2))
    xr.testing.assert_identical(first, tb.simulate(frames=5, seed=first.attrs["seed"]))
    assert not np.allclose(first.true_slopes, second.true_slopes)


@pytest.mark.parametrize("atmosphere", [MIXED, tb.Atmosphere([tb.Layer(0.2)], wavelength=1e-6)])
def test_a_file_holds_the_run_and_its_settings(tmp_path, atmosphere):
    settings = {"atmosphere": atmosphere, "sensor": SENSOR, "frames": 10, "phase": True}
    seen = []
    tb.simulate_to_file(tmp_path / "run.nc", **settings, chunk=4, progress=lambda *done: seen.append(done))
    saved = xr.load_dataset(tmp_path / "run.nc")
    xr.testing.assert_equal(saved, tb.simulate(**settings))
    assert tb.setup_from_attributes(saved.attrs) == (atmosphere, SENSOR)
    assert tb.setup_from_attributes(saved.slopes.attrs) == (atmosphere, SENSOR)
    assert tb.setup_from_attributes({"frame_rate": 500}) is None
    assert seen == [(4, 10), (8, 10), (10, 10)]


def test_an_interrupted_run_leaves_the_old_file_alone(tmp_path):
    def interrupt(done, total):
        raise KeyboardInterrupt

    (tmp_path / "run.nc").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        tb.simulate_to_file(tmp_path / "run.nc", frames=10, chunk=5, progress=interrupt)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_memory_does_not_grow_with_the_length_of_a_streamed_run(tmp_path):
    def peak(frames):
        tracemalloc.start()
        tb.simulate_to_file(tmp_path / "run.nc", sensor=SENSOR, frames=frames, chunk=4000)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    tb.simulate(sensor=SENSOR, frames=1)
    assert peak(120_000) < 1.2 * peak(12_000)


def test_runs_too_big_for_memory_or_disk_are_refused(tmp_path):
    with pytest.raises(MemoryError, match="simulate_chunks"):
        tb.simulate(frames=10**12)
    with pytest.raises(OSError, match="GB free"):
        tb.simulate_to_file(tmp_path / "run.nc", frames=10**15)


def test_a_version_1_file_opens_whole():
    run = xr.load_dataset(Path(__file__).parents[1] / "data" / "simulation_v1.nc")
    atmosphere, sensor = tb.setup_from_attributes(run.attrs)
    assert (run.format_version, run.seed, run.slopes.shape) == (1, 7, (12, 2, 3, 3))
    assert (atmosphere.layers, sensor) == (MIXED.layers[-2:], SENSOR)
    assert_allclose(run.true_slopes, sensor.slopes(run.phase), atol=1e-11)
