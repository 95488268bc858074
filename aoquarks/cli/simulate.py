"""``aoquarks simulate``."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from . import console
from .groups import expands_groups
from .scene import Scene, describe


@expands_groups
def simulate(
    scene: Scene,
    file: Annotated[
        Path | None, typer.Argument(help="TOML file of settings, as for --config.", show_default=False)
    ] = None,
    output: Annotated[Path, typer.Option("--output", "-o", help="NetCDF file to write.")] = Path("slopes.nc"),
    phase: Annotated[bool, typer.Option("--phase", help="Save the phase screens too.")] = False,
    true_slopes: Annotated[bool, typer.Option(help="Save the noise-free slopes too.")] = True,
) -> None:
    """Simulate Shack-Hartmann slopes to a file: the paper's case, unless told otherwise."""
    import turbulence as tb

    if file and scene.config:
        raise ValueError(f"both {file} and --config {scene.config} are given; keep one")
    if output.suffix.lower() != ".nc":
        raise ValueError(f"a simulation is written as NetCDF; end the name {output} in .nc")
    settings = replace(scene, config=file or scene.config).settings()
    with console.progress("Simulating") as report:
        tb.simulate_to_file(output, **settings, phase=phase, true_slopes=true_slopes, progress=report)
    console.out.print(describe(settings))
    console.out.print(f"Wrote {output} ({output.stat().st_size / 1e6:,.1f} MB)")
