"""The Kronecker rank that is needed against the wind's direction, on a circular pupil.

Not in the paper, whose wind blows along the grid. Both of its layers are turned together. The rank
needed is the lowest whose mean VAF is within ``margin`` points of the optimal predictor's on the same frames.
"""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import aoquarks as aq

FULL = {
    "wind_direction": np.arange(0, 91, 7.5),
    "model": ["quarks", "dense", "optimal"],
    "rank": [1, 2, 3, 4, 5, 6],
    "pupil": "circle",
    "geometry": "fried",
    "order": 2,
    "frames": 5000,
    "realisations": 10,
    "margin": 0.5,
}
QUICK = {"wind_direction": [0, 22.5, 45, 90], "realisations": 2}
TINY = {"wind_direction": [0, 45], "rank": [1, 2], "lenslets": 4, "frames": 200, "validation_frames": 200}


def compute(runner: aq.Runner, *, margin: float, **settings: Any) -> xr.Dataset:
    results = aq.sweep(runner=runner, **settings)
    shortfall = (results.vaf.sel(model="optimal") - results.vaf.sel(model="quarks")).mean(
        "realisation", skipna=False
    )
    results["rank_needed"] = results["rank"].where(shortfall <= margin).min("rank")
    results.rank_needed.attrs = {
        "long_name": "NaN if no rank tried is enough",
        "units": "1",
        "margin": margin,
    }
    return results


def plot(results: xr.Dataset, figure: Figure) -> None:
    figure.set_size_inches(12, 4.2)
    level, short, needed = figure.subplots(1, 3, sharex=True)
    shortfall, margin = results.vaf.sel(model="optimal") - results.vaf, results.rank_needed.attrs["margin"]
    for axes, values in ((level, results.vaf), (short, shortfall)):
        for rank in results["rank"].values:
            style = {"marker": f"${rank}$", "markersize": 7, "linewidth": 0.6, "label": f"QUARKS rank {rank}"}
            aq.plot_spread(
                axes, values.sel(model="quarks", rank=rank), "quarks", **style, markeredgewidth=0.3
            )
        aq.plot_spread(axes, values.sel(model="dense").isel(rank=0), "dense")
    aq.plot_spread(level, results.best_vaf, "best", linewidth=1)
    level.set_ylabel("VAF (%)")
    short.axhline(margin, color="black", linestyle=":", linewidth=1)
    short.set(ylabel="Points below the optimal predictor", ylim=(0, None))

    top, direction = int(results["rank"].max()), results.wind_direction
    needed.plot(
        direction, results.rank_needed.fillna(top + 1), **aq.method_style("quarks"), drawstyle="steps-mid"
    )
    needed.set_yticks(range(1, top + 2), [*map(str, range(1, top + 1)), "more"])
    needed.set(
        ylabel=f"Rank needed to come within {margin:g} points", ylim=(0.5, top + 1.5), xticks=range(0, 91, 15)
    )
    figure.supxlabel("Wind direction from the x axis (degrees)", size="medium")
    figure.legend(*level.get_legend_handles_labels(), loc="outside right center")
    title = "Circular pupil, order {order}, {frames} frames".format(**results.attrs)
    figure.suptitle(f"{title}: mean ± 1 s.d. of {results.sizes['realisation']} realisations", size="medium")


STUDY = aq.Study("wind", compute, plot, full=FULL, quick=QUICK, tiny=TINY)

if __name__ == "__main__":
    aq.run_studies(STUDY)
