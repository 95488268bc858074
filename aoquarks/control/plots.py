"""The figure of one closed-loop run."""

from collections.abc import Mapping

import xarray as xr
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator


def plot_loop(result: xr.Dataset, figure: Figure, colors: Mapping[str, str]) -> None:
    """Draw the residuals over time, above the long exposures side by side."""
    names = [str(name) for name in result.controller.values]
    figure.set_size_inches(max(7.5, 1.5 + 2 * len(names)), 6.4)
    upper, lower = figure.subfigures(2, height_ratios=[1.25, 1], squeeze=False).flat
    axes = upper.subplots()
    axes.plot(result.time, result.uncorrected, color="0.75", linewidth=0.8, label="uncorrected")
    for name in names:
        axes.plot(
            result.time, result.residual.sel(controller=name), color=colors[name], linewidth=0.6, label=name
        )
    axes.plot(result.time, result.fitting, color="#009E73", linewidth=0.6, label="fitting floor")
    axes.set(xlabel="Time (s)", ylabel="Wavefront (nm rms)", yscale="log", xmargin=0)
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.tick_params(which="minor", labelleft=False)
    for line in axes.legend(loc="center left", bbox_to_anchor=(1, 0.5)).get_lines():
        line.set_linewidth(2)

    panels = lower.subplots(1, len(names), sharex=True, sharey=True, squeeze=False)[0]
    for axes, name in zip(panels, names, strict=True):
        run = result.sel(controller=name)
        mesh = axes.pcolormesh(
            run.angle_x, run.angle_y, run.psf, norm=LogNorm(1e-6, 1), cmap="magma", rasterized=True
        )
        outcome = "diverged" if run.diverged else f"Strehl {float(run.strehl):.3f}"
        axes.set(title=f"{name}\n{outcome}", xlabel="x (arcsec)", aspect="equal")
        axes.grid(False)
    panels[0].set_ylabel("y (arcsec)")
    lower.colorbar(mesh, ax=panels, label=f"Intensity at {1e6 * result.science_wavelength:g} µm", shrink=0.7)
