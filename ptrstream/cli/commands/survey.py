"""The command ``ptrstream survey``, which finds a peak list in recorded files."""

from pathlib import Path
from typing import Annotated

import typer


def survey(
    paths: Annotated[
        list[Path], typer.Argument(metavar="PATH", help="TOF or Orbitrap files, or folders of them.")
    ],
    out: Annotated[Path, typer.Option(metavar="LIST.csv", help="The peak list to write.")],
    merge: Annotated[
        Path | None, typer.Option(metavar="LIST", help="Keep this list, and add what it lacks.")
    ] = None,
    config: Annotated[
        Path | None, typer.Option(metavar="C", help="A config, for [instrument], [mass_axis] and [orbitrap].")
    ] = None,
    elements: Annotated[
        str, typer.Option(metavar="LIMITS", help="Change limits on atoms, as in C5-20,F17,Br2,Si0.")
    ] = "",
    dbe: Annotated[
        str, typer.Option(metavar="RANGE", help="Double-bond equivalents of the molecule; else 0-20.")
    ] = "",
    nitrogen_rule: Annotated[
        bool, typer.Option("--nitrogen-rule", help="Allow no radicals; else they only rank lower.")
    ] = False,
    adducts: Annotated[
        str, typer.Option(metavar="IONS", help="Ions that attach, as in NO3-,Br- or NH4+; or none.")
    ] = "",
    labels: Annotated[
        str, typer.Option(metavar="ISOTOPES", help="Isotopes of a labelling experiment, as in 13C,18O.")
    ] = "",
    jobs: Annotated[int | None, typer.Option(metavar="N", help="Spread the files over N processes.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Spread the files over a Dask cluster.")
    ] = None,
) -> None:
    """Find the peaks in recorded files, name them, and write a peak list."""
    from ptrstream.campaign.survey.run import run_survey
    from ptrstream.chem.candidates.limits import read_limits
    from ptrstream.cli.progress import Progress
    from ptrstream.config import Config, load_config

    limits = read_limits(elements, dbe, nitrogen_rule, adducts, labels)
    settings = Config() if config is None else load_config(config)
    progress = Progress()
    try:
        complete = run_survey(
            paths,
            out,
            merge=merge,
            config=settings,
            limits=limits,
            find_adducts=not adducts,
            jobs=jobs,
            scheduler=scheduler,
            say=progress.say,
            show_progress=progress.show,
        )
    finally:
        progress.clear()
    if not complete:
        raise typer.Exit(1)
