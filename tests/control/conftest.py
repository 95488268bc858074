import pytest

import aoquarks as aq
import turbulence as tb


@pytest.fixture(scope="session")
def sensor():
    return tb.ShackHartmann(6, diameter=3.0, pupil="circle")


@pytest.fixture(scope="session")
def mirror(sensor):
    return aq.DeformableMirror(sensor)


@pytest.fixture(scope="session")
def atmosphere():
    return tb.Atmosphere([tb.Layer(0.15, 10, wind_speed=30, wind_direction=30)])


@pytest.fixture(scope="session")
def training(atmosphere, sensor):
    return tb.simulate(atmosphere, sensor, frames=2000, seed=0).slopes
