import sys

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import aoquarks as aq
import turbulence as tb

FLAGS = "--frames 7 --seed 5 --lenslets 4 --pupil circle --geometry fried --r0 0.1 --wind-speed 12"
SENSOR = tb.ShackHartmann(4, pupil="circle", geometry="fried")
ATMOSPHERE = tb.Atmosphere([tb.Layer(0.1, wind_speed=12)])


@pytest.fixture
def command(aoquarks):
    return lambda arguments: aoquarks(f"simulate {arguments}")


def test_flags_give_the_run_that_the_library_gives(command):
    status, out, _ = command(f"{FLAGS} --phase")
    expected = tb.simulate(ATMOSPHERE, SENSOR, frames=7, seed=5, phase=True)
    xr.testing.assert_equal(xr.load_dataset("slopes.nc"), expected)
    assert status == 0
    assert "4x4 lenslets (12 lit)" in out and "Wrote slopes.nc" in out


def test_flags_override_a_toml_file(command, tmp_path):
    (tmp_path / "a.toml").write_text("frames = 4\nseed = 1\n[sensor]\nlenslets = 2")
    command("a.toml --seed 2 --no-true-slopes -o a.nc")
    expected = tb.simulate(sensor=tb.ShackHartmann(2), frames=4, seed=2, true_slopes=False)
    xr.testing.assert_equal(xr.load_dataset("a.nc"), expected)


def test_a_fits_name_gives_an_aot_file_that_aotpy_reads(command, tmp_path):
    aotpy = pytest.importorskip("aotpy")
    command(f"{FLAGS} -o run.fits")
    expected = tb.simulate(ATMOSPHERE, SENSOR, frames=7, seed=5).slopes
    system = aotpy.AOSystem.read_from_file("run.fits")
    assert_array_equal(system.wavefront_sensors[0].measurements.data, expected.values[:, :, SENSOR.mask])
    assert system.loops[0].framerate == 500

    slopes = aq.read_telemetry("run.fits")
    assert_array_equal(slopes, expected)
    assert_allclose(np.diff(slopes.time), 0.002)
    assert tb.setup_from_attributes(slopes.attrs) == (ATMOSPHERE, SENSOR)
    assert [path.name for path in tmp_path.iterdir()] == ["run.fits"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-o run.csv", ".nc for NetCDF or .fits for AOT"),
        ("-o run.fits --phase", "drop --phase"),
        ("-o nowhere/run.nc", "folder nowhere does not exist"),
        ("-o nowhere/run.fits", "folder nowhere does not exist"),
        ("missing.toml", "no file missing.toml"),
        ("a.toml --config b.toml", "keep one"),
        ("--r0 -1", "r0 must be above 0 m; got -1"),
        ("--r0 0.1 --seeing 1", "both given"),
        ("--outer-scale 5000", "from 0.1 to 1000 m; got 5000"),
        ("--wind-speed 1,2,3 --wind-direction 0,90", "2 values for 3 layers"),
        ("--frames 1000000000000000", "GB free"),
    ],
)
def test_bad_input_ends_in_one_line_and_leaves_no_file(command, tmp_path, arguments, message):
    status, out, err = command(arguments)
    assert (status, out) == (1, "")
    assert err.splitlines()[-1].startswith("error: ") and message in err.splitlines()[-1]
    assert not list(tmp_path.iterdir())


def test_without_aotpy_the_command_says_what_to_install(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "aotpy", None)
    status, _, err = command("-o run.fits")
    assert (status, err) == (1, "error: AOT files need the aotpy package; pip install 'aoquarks[aot]'\n")
