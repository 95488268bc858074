import pytest

import turbulence as tb


@pytest.fixture
def blowing():
    """One layer that moves a given number of the sensor's phase points a frame."""

    def atmosphere(sensor, shift, direction=0.0, **settings):
        speed = shift * sensor.diameter / (sensor.lenslets * sensor.points_per_lenslet) * sensor.frame_rate
        return tb.Atmosphere([tb.Layer(0.2, wind_speed=speed, wind_direction=direction, **settings)])

    return atmosphere
