from pathlib import Path

import pytest
import xarray as xr

import aoquarks as aq
from aoquarks.studies import sweeps


def test_an_interrupted_sweep_resumes_and_equals_the_library(aoquarks, monkeypatch):
    Path("scene.toml").write_text("frames = 120\nseed = 4\n[sensor]\nlenslets = 3\n")
    command = "sweep snr_db=5,inf model=dense,ridge validation-frames=90 --config scene.toml --realisations 2"

    def interrupted(run, compute=sweeps.compute):
        if run.setup[1].snr_db > 5:
            raise KeyboardInterrupt
        return compute(run)

    with monkeypatch.context() as patch:
        patch.setattr(sweeps, "compute", interrupted)
        assert aoquarks(f"{command} --workers 1")[0] == 130
    status, out, err = aoquarks(f"{command} --workers 1")
    assert status == 0 and "Resuming: 2 of 4" in err
    assert sorted(path.name for path in Path().iterdir()) == ["scene.toml", "sweep.nc", "sweep.png"]
    settings = {"lenslets": 3, "frames": 120, "validation_frames": 90, "realisations": 2, "seed": 4}
    expected = aq.sweep(snr_db=[5, None], model=["dense", "ridge"], **settings, runner=aq.Runner(workers=1))
    xr.testing.assert_equal(xr.load_dataset("sweep.nc").drop_vars("fit_time"), expected.drop_vars("fit_time"))
    assert f"{expected.vaf.sel(snr_db=5, model='ridge').mean():.2f}" in out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("rank=1, 2", "without spaces"),
        ("rank=1 rank=2", "twice"),
        ("seed=3", "--seed 3"),
        ("lenslet=4", "did you mean 'lenslets'"),
        ("rank=1 --workers 0", "workers must be"),
        ("rank=1 -o sweep.csv", "in .nc"),
        ("model=dense lenslets=3 frames=9 --realisations 1", "every cell failed"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*cells failed")
def test_bad_input_is_one_line_and_leaves_no_file(aoquarks, arguments, message):
    status, out, err = aoquarks(f"sweep {arguments}")
    assert (status, out) == (1, "") and message in err.splitlines()[-1]
    assert not list(Path().iterdir())
