"""The first fit in a new process: with nothing compiled, and with numba's cache filled."""

import os
import subprocess
import sys
from functools import partial
from tempfile import TemporaryDirectory

from .timing import Measurement, timed

_PROGRAM = (
    "import aoquarks as aq, turbulence as tb; s = tb.simulate(frames=800).slopes; aq.fit(s, 4, 2).score(s)"
)


def run(quick: bool = False) -> list[Measurement]:
    note, command = "imports, a simulation, a fit at N = 10 and a score", [sys.executable, "-c", _PROGRAM]
    with TemporaryDirectory() as cache:
        environment = os.environ | ({} if quick else {"NUMBA_CACHE_DIR": cache})
        start = partial(subprocess.run, command, env=environment, check=True)
        names = ["first_call_compiling"] * (not quick) + ["first_call_cached"]
        return [Measurement(name, timed(start)[1], "s", note) for name in names]
