"""VAF against the length of the training batch, for QUARKS in three forms and a tuned dense ridge.

Not in the paper. The model is that of the ``snr`` study.
"""

from typing import Any

import xarray as xr
from matplotlib.figure import Figure

import aoquarks as aq

FULL = {
    "frames": [50, 100, 200, 500, 1000, 2000, 5000],
    "model": ["quarks", "regularised", "toeplitz", "ridge"],
    "geometry": "fried",
    "order": 4,
    "rank": 2,
    "candidates": 20,
    "realisations": 20,
}
QUICK = {"frames": [100, 500, 2000], "candidates": 8, "realisations": 2}
TINY = {"frames": [50, 100], "lenslets": 3, "order": 2, "validation_frames": 200, "candidates": 2}


def compute(runner: aq.Runner, **settings: Any) -> xr.Dataset:
    return aq.sweep(runner=runner, **settings)


def plot(results: xr.Dataset, figure: Figure) -> None:
    figure.set_size_inches(10, 4)
    whole, close = figure.subplots(1, 2, sharex=True)
    best = float(results.best_vaf)
    for axes in (whole, close):
        for model in results.model.values:
            aq.plot_spread(axes, results.vaf.sel(model=model), model)
        axes.axhline(best, **aq.method_style("best"), linewidth=1)
        axes.set(xscale="log", xlabel="Training frames", ylabel="VAF (%)")
        axes.set_xticks(results.frames.values, results.frames.values)
        axes.set_xticks([], minor=True)
    whole.set_ylim(-3, 100)
    whole.legend()
    close.set(ylim=(best - 8, best + 0.5), title="The top of the left panel")
    title = "Order {order}, rank {rank}, {snr_db:g} dB".format(**results.attrs)
    figure.suptitle(f"{title}: mean ± 1 s.d. of {results.sizes['realisation']} realisations", size="medium")


STUDY = aq.Study("batch", compute, plot, full=FULL, quick=QUICK, tiny=TINY)

if __name__ == "__main__":
    aq.run_studies(STUDY)
