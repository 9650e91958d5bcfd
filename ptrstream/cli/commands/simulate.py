"""The command ``ptrstream simulate``, which runs a synthetic instrument with known truth."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from ptrstream.cli.compile_progress import compile_progress
from ptrstream.cli.messages import say
from ptrstream.cli.playback import (
    FolderOption,
    InsecureOption,
    KeysOption,
    MqttOption,
    NowOption,
    PerFileOption,
    WrittenLayout,
    ZmqOption,
    check_new,
    playback_from_options,
    stopped_by_signal,
)
from ptrstream.model import ConfigError, Spectrum


def simulate(
    scenario: Annotated[
        str, typer.Argument(help="A scenario file, or demo, benchmark or orbitrap.")
    ] = "demo",
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.h5", help="Write one file; .mzML for an Orbitrap.")
    ] = None,
    folder: FolderOption = None,
    zmq: ZmqOption = None,
    keys: KeysOption = None,
    insecure: InsecureOption = False,
    mqtt: MqttOption = None,
    layout: Annotated[
        WrittenLayout | None, typer.Option(help="Of the files written. Default: tofdaq.")
    ] = None,
    speed: Annotated[
        str | None,
        typer.Option(
            metavar="N", help="Times real time; 0 or max for full speed. Default: 1, but max for --out."
        ),
    ] = None,
    now: NowOption = False,
    spectra_per_file: PerFileOption = None,
    truth: Annotated[
        Path | None,
        typer.Option(metavar="OUT.csv", help="Also write the true axis, ppb and cps of each spectrum."),
    ] = None,
    example: Annotated[
        Path | None, typer.Option(metavar="FILE.toml", help="Only write a commented scenario to start from.")
    ] = None,
) -> None:
    """Make synthetic spectra with known truth, as HDF5 or mzML files or on ZMQ or MQTT."""
    if sum(target is not None for target in (out, folder, zmq, mqtt, example)) != 1:
        raise ConfigError(
            "give one of --out FILE.h5, --folder DIR, --zmq ADDRESS, --mqtt URL and --example FILE.toml"
        )
    from ptrstream_sim.scenario import BUILT_IN, EXAMPLE, built_in, load_scenario
    from ptrstream_sim.sparse_scenario import SPARSE_EXAMPLE, load_sparse

    if example is not None:
        if keys or insecure or layout or speed or now or spectra_per_file or truth:
            raise ConfigError("--example only writes a scenario, and takes no other option")
        if scenario not in ("demo", "orbitrap"):
            raise ConfigError(
                f"--example: there is one for demo and one for orbitrap, but none for {scenario}"
            )
        check_new(example)
        text, suffix = (SPARSE_EXAMPLE, "mzML") if scenario == "orbitrap" else (EXAMPLE, "h5")
        with example.open("x", encoding="utf-8") as file:
            file.write(text.read_text(encoding="utf-8"))
        say(f"Wrote {example}. Edit it, then: ptrstream simulate {example} --out simulated.{suffix}")
        return
    if speed is None:
        speed = "1" if out is None else "max"
    playback = playback_from_options(
        speed=speed,
        out=out,
        folder=folder,
        zmq=zmq,
        keys=keys,
        insecure=insecure,
        mqtt=mqtt,
        layout=layout,
        spectra_per_file=spectra_per_file,
    )
    if truth is not None:
        check_new(truth)
        if out is not None and truth.resolve() == out.resolve():
            raise ConfigError("--truth and --out name the same file")
    path = SPARSE_EXAMPLE if scenario == "orbitrap" else Path(scenario)
    chosen = built_in(scenario) if scenario in BUILT_IN else load_sparse(path) or load_scenario(path)

    from ptrstream_sim.instrument import Instrument, Truth
    from ptrstream_sim.sparse import SparseInstrument, SparseScenario
    from ptrstream_sim.sparse import Truth as SparseTruth
    from ptrstream_sim.timing import retimed
    from ptrstream_sim.truth_csv import TruthCsv

    if not isinstance(chosen, SparseScenario):
        if out is not None and out.suffix.lower() == ".mzml":
            raise ConfigError(f'{out}: mzML needs a scenario with analyser = "orbitrap"')
    elif chosen.valves and zmq is None:
        say("mzML has no place for the valve's channel: tell the modes by the clock.")
    truths: dict[int, Truth | SparseTruth] = {}

    def simulated_spectra() -> Iterator[Spectrum]:
        instrument = SparseInstrument(chosen) if isinstance(chosen, SparseScenario) else Instrument(chosen)
        for spectrum, known in instrument.run():
            truths[spectrum.seq] = known
            yield spectrum

    def writing_truth(spectra: Iterator[Spectrum], table: TruthCsv | None) -> Iterator[Spectrum]:
        for spectrum in spectra:
            yield spectrum
            # Only now is it certain that the spectrum was played.
            known = truths.pop(spectrum.seq)
            if table is not None:
                table.write(spectrum.time_ns, known)

    with contextlib.ExitStack() as stack:
        table = None if truth is None else stack.enter_context(contextlib.closing(TruthCsv(truth)))
        stack.enter_context(compile_progress(say))
        stop = stack.enter_context(stopped_by_signal())
        playback.play(
            writing_truth(retimed(simulated_spectra()) if now else simulated_spectra(), table), stop
        )
