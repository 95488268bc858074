"""The picture of an inspected recording: the pupil, the temporal spectrum and the signal over time."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

_SIGNAL, _FAULT = "#0072B2", "#D55E00"
_MOST_POINTS = 1500


def draw_inspection(report: xr.Dataset, figure: Figure) -> None:
    """Draw what `inspect_telemetry` measured."""
    slopes = report["dead"].ndim == 3 and len(report["dead"]) == 2
    figure.set_size_inches(9, 7)
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=(1.15, 1))[:, 0]
    units = str(report.attrs.get("units", "as stored"))
    maps = top.subplots(1, 1 + slopes, squeeze=False)[0]
    shape = (-1, *report["dead"].shape[-2:])
    dead = report["dead"].values.reshape(shape)
    deviation = np.where(dead, np.nan, report["deviation"].values.reshape(shape))
    live = deviation[np.isfinite(deviation)]
    low, high = np.quantile(live, [0, 0.99]) if live.size else (0, 1)
    for number, axes in enumerate(maps):
        wide = max(shape[1:]) > 3 * min(shape[1:])
        image = axes.imshow(
            deviation[number],
            origin="lower",
            interpolation="nearest",
            vmin=low,
            vmax=high,
            aspect="auto" if wide else None,
        )
        _mark_dead(axes, dead[number])
        columns, rows = (f"{dim} ({'lenslet' if slopes else 'index'})" for dim in report["dead"].dims[:-3:-1])
        axes.set_xlabel(columns, parse_math=False)
        axes.set_ylabel(rows, parse_math=False)
        title = (
            f"{'xy'[number]} slopes" if slopes else "Sensors" if len(dead) == 1 else "Sensors, first plane"
        )
        axes.set_title(title + f", {dead[number].sum()} dead (×)" * bool(dead[number].any()))
    top.colorbar(image, ax=maps, shrink=0.9).set_label(f"Standard deviation ({units})", parse_math=False)
    spectrum, history = bottom.subplots(1, 2)
    _draw_spectrum(spectrum, report, units)
    _draw_history(history, report, units)
    figure.suptitle(str(report.attrs.get("source", ""))[-90:], parse_math=False)


def _mark_dead(axes: Axes, dead: np.ndarray) -> None:
    rows, columns = np.nonzero(dead)
    axes.scatter(
        columns, rows, s=min(60, 30_000 / max(dead.shape) ** 2), marker="x", color=_FAULT, linewidths=1
    )
    axes.grid(False)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator("auto", integer=True))


def _draw_spectrum(axes: Axes, report: xr.Dataset, units: str) -> None:
    frequency = report["frequency"]
    if (report["power"] > 0).any():
        axes.loglog(frequency, report["power"], color=_SIGNAL)
        if len(frequency) < 30:  # under two decades, where the labels of the minor ticks run together
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.xaxis.set_major_formatter("{x:g}")
            axes.xaxis.set_minor_formatter(NullFormatter())
    per = "Hz" if frequency.attrs["units"] == "Hz" else "(cycle per frame)"
    axes.set(
        title="Temporal spectrum, mean of live sensors", xlabel=f"Frequency ({frequency.attrs['units']})"
    )
    axes.set_ylabel(
        f"Power ({units}² / {per})" if "units" in report.attrs else f"Power per {per}", parse_math=False
    )


def _draw_history(axes: Axes, report: xr.Dataset, units: str) -> None:
    rms = report["rms"].values
    starts = np.arange(0, len(rms), -(-len(rms) // _MOST_POINTS))
    with np.errstate(invalid="ignore"):
        binned = np.sqrt(
            np.add.reduceat(np.nan_to_num(rms) ** 2, starts) / np.add.reduceat(1.0 * ~np.isnan(rms), starts)
        )
    axes.plot(starts, binned, color=_SIGNAL, linewidth=0.8)
    if len(lost := starts[np.logical_or.reduceat(report["missing"].values, starts)]):
        where = axes.get_xaxis_transform()
        axes.plot(lost, np.full(len(lost), 0.04), "|", color=_FAULT, markersize=10, transform=where)
    axes.set(
        title="Signal over time" + ", missing frames (|)" * bool(len(lost)), xlabel="Frame", ylim=(0, None)
    )
    axes.set_ylabel(f"RMS about the mean ({units})", parse_math=False)
