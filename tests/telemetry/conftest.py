from types import SimpleNamespace

import numpy as np
import pytest

import turbulence as tb

# No flip or transposition maps this pupil onto itself, so a wrong order cannot go unseen.
PUPIL = np.array(
    [
        [0, 1, 1, 1, 0, 0, 0],
        [1, 1, 1, 1, 1, 1, 0],
        [1, 1, 1, 1, 1, 1, 1],
        [1, 1, 0, 1, 1, 1, 1],
        [0, 1, 1, 1, 1, 1, 1],
        [0, 0, 1, 1, 1, 1, 1],
        [0, 0, 0, 0, 1, 1, 0],
    ],
    bool,
)


@pytest.fixture(scope="session")
def run():
    """A simulation with oblique wind, and its slopes as (time, 2, lenslet) lists in either numbering."""
    atmosphere = tb.Atmosphere([tb.Layer(r0=0.2, outer_scale=10, wind_speed=25, wind_direction=30)])
    slopes = tb.simulate(atmosphere, tb.ShackHartmann(7, pupil=PUPIL), frames=240, seed=1).slopes
    cube = slopes.values
    cube.flags.writeable = False
    by_row = [(y, x) for y in range(7) for x in range(7) if PUPIL[y, x]]
    by_column = [(y, x) for x in range(7) for y in range(7) if PUPIL[y, x]]
    index_map = np.full((7, 7), -1)
    for number, place in enumerate(by_column):
        index_map[place] = number
    rows, columns = (np.stack([cube[:, :, y, x] for y, x in order], axis=2) for order in (by_row, by_column))
    return SimpleNamespace(
        slopes=slopes,
        cube=cube,
        mask=PUPIL,
        index_map=index_map,
        by_row=rows,
        by_column=columns,
        blocks=np.hstack([rows[:, 0], rows[:, 1]]),
        interleaved=np.stack([columns[:, n % 2, n // 2] for n in range(2 * len(by_column))], axis=1),
    )


@pytest.fixture
def same(run):
    """Asserts that frames are the run's slopes, with their labels."""

    def check(frames, expected=run.cube):
        assert frames.dims == ("time", "axis", "y", "x")
        assert frames["axis"].values.tolist() == ["x", "y"]
        np.testing.assert_array_equal(frames.values, expected)

    return check


@pytest.fixture
def saved(tmp_path):
    """Saves an array as .npy and gives the path."""

    def save(array, name="slopes"):
        np.save(tmp_path / f"{name}.npy", array)
        return tmp_path / f"{name}.npy"

    return save
