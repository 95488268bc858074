import numpy as np
import pytest

import turbulence as tb


@pytest.mark.parametrize("command", ["fit", "compare --models persistence"])
def test_a_wrong_layout_gets_a_warning_before_a_fit(aoquarks, command):
    np.save("vectors.npy", tb.simulate(sensor=tb.ShackHartmann(4), frames=500).slopes.values.reshape(500, -1))
    assert "scrambled" in aoquarks(f"{command} vectors.npy --mask square --layout sparta")[2]
    assert "scrambled" not in aoquarks(f"{command} vectors.npy --mask square --layout soapy")[2]


def test_predict_counts_the_sensors_that_the_model_leaves_out(aoquarks):
    for pupil in "circle", "square":
        aoquarks(f"simulate --lenslets 4 --frames 300 --pupil {pupil} -o {pupil}.nc")
    aoquarks("fit circle.nc --rank 1")
    assert "Not predicted: 8 sensors" in aoquarks("predict model.nc square.nc")[1]
    assert "Not predicted" not in aoquarks("predict model.nc circle.nc")[1]
