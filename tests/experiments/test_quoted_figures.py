"""The manual quotes what the datasets in ``figures/`` hold. Each function gives one study's phrases."""

import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

ROOT = Path(__file__).parents[2]


def row(*cells):
    return "| " + " | ".join(cells) + " |"


def numbers(values, digits):
    return [f"{value:.{digits}f}" for value in np.ravel(values)]


def spreads(vaf):
    pairs = zip(vaf.mean("realisation").values, vaf.std("realisation", ddof=1).values, strict=True)
    return [f"{mean:.1f} ± {deviation:.1f}" for mean, deviation in pairs]


def convergence(results):
    easy, hard = (results.sel(case=case) for case in results.case.values)
    for cost in results.cost.sel(normalisation="none"), easy.cost.sel(normalisation="true norms"):
        reached = cost.sweep.where(cost < 1e-20).min("sweep")
        yield f"All {reached.size} fits are below 1e-20 within {reached.max(skipna=False):.0f} sweeps"
    without, normalised = easy.factor_error.sel(sweep=30).median("realisation").values
    yield f"median error is {normalised:.0e} with it and {without:.2f} without"
    last = hard.cost.sel(normalisation="true norms").isel(sweep=-1)
    yield f"After {last.sweep:d} sweeps, {(last < 1e-10).sum():d} of {last.size} are below 1e-10"
    yield f"and {(last > 1e-4).sum():d} are still above 1e-4"
    rises = ((results.cost.diff("sweep") > 0) & (results.cost > 1e-20)).any("sweep")
    assert rises.sum() == rises.sel(case=hard.case, normalisation="true norms").sum()
    yield f"except in {rises.sum():d} of the 10 normalised fits at (1, 2)"


def complexity(results):
    means = results[["vaf", "n_parameters", "best_vaf"]].mean("realisation")
    for geometry in means.geometry.values:
        part = means.sel(geometry=geometry)
        persistence, sparse, dense = part.vaf.sel(model=["persistence", "sparse", "dense"]).max(
            ["rank", "tau"]
        )
        ranks = part.vaf.sel(model="quarks").isel(tau=0)
        yield row(geometry, *numbers([persistence, *ranks, sparse, dense, part.best_vaf], 2))
    fried = means.sel(geometry="fried", rank=1)
    quarks, sparse = fried.sel(model="quarks").isel(tau=0), fried.sel(model="sparse")
    yield f"Rank 1 has {quarks.n_parameters / 2:.0f} values per lag"
    yield f"and is {quarks.vaf - 85.54:.2f} points higher"
    assert (sparse.n_parameters.diff("tau") < 0).all()
    yield f"first rises by {sparse.vaf.max() - sparse.vaf[0]:.1f} points"
    for index in 5, 6, 7:
        point = sparse.isel(tau=index)
        yield (
            f"τ = {point.tau:.0f}: " * (index < 7) + f"{point.n_parameters / 2:.0f} values, {point.vaf:.1f} %"
        )


def snr(results):
    shown = results.sel(snr_db=[5, 10, 15, 20, 30, 40])
    yield row("Without priors", *spreads(shown.vaf.sel(model="quarks")))
    yield row("With priors", *spreads(shown.vaf.sel(model="regularised")))
    yield row("Best possible", *numbers(shown.best_vaf, 1))
    plain, regularised = results.vaf.sel(snr_db=5).mean("realisation")
    yield f"{regularised - plain:.1f} points at 5 dB"
    yield f"of the {results.best_vaf.sel(snr_db=5) - plain:.1f} that"


def scaling(results):
    for span, model, lead in (
        ("all", "algorithm 1", "| 2.55 |"),
        ("all", "quarks", "default solver | | |"),
        ("all", "dense", "| 5.03 |"),
        ("larger half", "quarks", "the default solver's is"),
    ):
        line = results.sel(span=span, model=model)
        yield f"{lead} {line.exponent:.2f} ± {line.exponent_error:.2f}"
    paper, quarks, dense = (results.sel(model=model) for model in ("algorithm 1", "quarks", "dense"))
    yield f"{(quarks.vaf - dense.vaf).min():.1f} to {(quarks.vaf - dense.vaf).max():.1f} points of VAF ahead"
    yield f"is, from N = {results.lenslets[quarks.fit_time > dense.fit_time].max() + 2:d}."
    assert (paper.fit_time > dense.fit_time).all()
    yield f"needs {paper.sweeps.min():d} to {paper.sweeps.max():d} sweeps"


def wind(results):
    short = (results.vaf.sel(model="optimal") - results.vaf).mean("realisation")
    curves = [
        *(short.sel(model="quarks", rank=rank) for rank in (1, 2, 3, 4)),
        short.sel(model="dense", rank=1),
    ]
    assert (curves[-1] < curves[0]).all()
    yield row(*(f"{curve.min():.1f} to {curve.max():.1f}" for curve in curves))


def batch(results):
    labels = "QUARKS", "With priors", "Toeplitz factors", "Tuned dense ridge"
    for label, model in zip(labels, results.model.values, strict=True):
        yield row(label, *spreads(results.vaf.sel(model=model, frames=[50, 100, 500, 5000])))


def tracking(results):
    curves = {
        f"Forgetting {value:g}": results.vaf.sel(forgetting=value) for value in results.forgetting.values
    }
    for label, vaf in {"Fitted once": results.batch_vaf, **curves}.items():
        spans = slice(None, 0), slice(200, 500), slice(4000, 6000)
        yield row(label, *numbers([vaf.sel(frame=span).mean() for span in spans], 1))


def excess(residual, case):
    return ((residual**2 - case.fitting_rms**2) / (case.residual_rms[:, 0] ** 2 - case.fitting_rms**2)).mean()


def closed_loop(results):
    case = results.isel(case=0)
    labels = "Integrator", "No prediction", "Dense ridge", "QUARKS", "Optimal predictor"
    lines = {label: (case.strehl[:, k], case.residual_rms[:, k]) for k, label in enumerate(labels)}
    lines["QUARKS, order 32"] = case.long_strehl, case.long_residual_rms
    lines["Fitting floor"] = case.fitting_strehl, case.fitting_rms
    for label, (strehl, residual) in lines.items():
        yield row(label, f"{strehl.mean():.3f}", f"{residual.mean():.1f}", f"{excess(residual, case):.2f}")
    yield f"an excess of {excess(case.aliasing_rms, case):.2f}, which is aliasing"
    for index in range(1, results.sizes["case"]):
        case = results.isel(case=index)
        label = f"{case.wind_speed:g} m/s" if case.wind_speed != 10 else f"{case.snr_db:g} dB"
        label = f"Boiling in {case.boiling_time:g} s" if np.isfinite(case.boiling_time) else label
        strehls = case.strehl.sel(model=["integrator", "quarks"]).mean("realisation")
        shares = [
            excess(case.residual_rms.sel(model=model), case) for model in ("quarks", "dense", "optimal")
        ]
        yield row(label, *numbers(strehls, 3), *numbers(shares, 2))
        if not case.quarks_converged:
            yield f"The QUARKS fit at {label} had not converged"


def benchmarks(results):
    """Each figure at the precision of its kind."""
    for name, value in results.value.to_series().items():
        digits = next((digits for pattern, digits in FORMATS.items() if re.fullmatch(pattern, name)), None)
        if digits is not None:
            yield digits.format(value)


FORMATS = {
    r"first_call.*|statsmodels_time|large_n80_time": " {:.0f} s",
    r"fit_n\d+_time": "| {:.2f} |",
    r"fit_n\d+_plain_time": "| {:.1f} |",
    r"simulator.*speedup|fit_n19_(both_priors|circle|ten.*)": " {:.1f}×",
    r".*speedup(_both_whole)?": " {:.0f}×",
    r".*_vaf": " {:.2f} ",
    r"(moments_pass|frames_sweep|predict|score)_.*": "| {:.0f} % |",
    r"simulator.*_error": "| {:+.1f} ±",
    r"gemm.*|stream.*|simulator(?!.*noise).*": "| {:,.0f} |",
    r"large_n80_(plain_sweeps|peak_memory)|sparse_path_time": " {:.1f} ",
}
PAGES = dict.fromkeys([convergence, complexity, snr, scaling, wind, batch, tracking], "reproduction")
PAGES |= {closed_loop: "closed-loop", benchmarks: "performance"}


@pytest.mark.parametrize("study", PAGES)
def test_the_manual_quotes_the_dataset(study):
    results = xr.load_dataset(ROOT / "figures" / f"{study.__name__}.nc")
    assert results.attrs["size"] == "full"
    text = " ".join((ROOT / "docs" / f"{PAGES[study]}.md").read_text().split())
    assert [phrase for phrase in study(results) if phrase not in text] == []
