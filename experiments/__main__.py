"""Run every study: ``python -m experiments``, or ``aoquarks-experiments`` once installed."""

import importlib
import pkgutil
from pathlib import Path

import aoquarks as aq


def studies() -> list[aq.Study]:
    """The ``STUDY`` of each script in this folder."""
    found = pkgutil.iter_modules([str(Path(__file__).parent)])
    names = [module.name for module in found if not module.ispkg and not module.name.startswith("_")]
    scripts = [importlib.import_module(f"{__package__}.{name}") for name in names]
    return [script.STUDY for script in scripts if hasattr(script, "STUDY")]


def main() -> None:
    aq.run_studies(*studies())


if __name__ == "__main__":
    main()
