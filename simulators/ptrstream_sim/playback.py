"""Play spectra to a file, a folder, ZMQ or MQTT, for ``ptrstream simulate`` and ``ptrstream replay``."""

import itertools
import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from ptrstream.model import ConfigError, InputError, Spectrum
from ptrstream_sim.timing import paced

if TYPE_CHECKING:
    from ptrstream.sources.zmq.guard import Listener
    from ptrstream_sim.writers.base import Writer

DEFAULT_LAYOUT = "tofdaq"


@dataclass(frozen=True, slots=True)
class Playback:
    """Where spectra go, and how fast. Exactly one of `out`, `folder`, `listener` and `mqtt_url` is set."""

    say: Callable[[str], None]
    """This is called with each message for the user."""
    speed: float
    """A multiple of real time, or 0 for full speed."""
    out: Path | None = None
    folder: Path | None = None
    listener: Listener | None = None
    mqtt_url: str | None = None
    layout: str | None = None
    """The layout of HDF5 files, if the user has chosen one."""
    spectra_per_file: int | None = None

    def play(
        self, spectra: Iterable[Spectrum], stop: threading.Event, default_layout: str = DEFAULT_LAYOUT
    ) -> None:
        """Play until the spectra end or `stop` is set. TOF files are HDF5, and sparse spectra go to mzML."""
        # Each target imports its own libraries, which are slow to load.
        if self.listener is not None:
            self._send_to_zmq(spectra, self.listener, stop)
            return
        rest = iter(spectra)
        first = list(itertools.islice(rest, 1))
        sparse = any(spectrum.mz is not None for spectrum in first)
        spectra = _require_one_kind(itertools.chain(first, rest), sparse)
        if sparse:
            self._write_mzml(paced(spectra, self.speed, stop))
        elif self.mqtt_url is not None:
            from ptrstream_sim import ionicon_stream

            self.say(f"Sent {ionicon_stream.publish(spectra, self.mqtt_url, self.speed, stop):,} spectra.")
        else:
            self._write_hdf5(paced(spectra, self.speed, stop), self.layout or default_layout)

    def _send_to_zmq(self, spectra: Iterable[Spectrum], listener: Listener, stop: threading.Event) -> None:
        from ptrstream_sim.play import publish

        def announce(address: str) -> None:
            self.say(f"Waiting for a subscriber on {address}")

        count = publish(spectra, listener, self.speed, stop, on_bound=announce, on_refusal=self.say)
        self.say(f"Sent {count:,} spectra.")

    def _write_hdf5(self, spectra: Iterable[Spectrum], layout: str) -> None:
        from ptrstream_sim.writers import write_file, write_folder, writer_for

        path = self.out or self.folder
        assert path is not None
        spectra = self._reporting_losses(spectra, layout, writer_for(layout))
        try:
            if self.out is not None:
                count = write_file(path, spectra, layout, growing=self.speed > 0)
            else:
                count = write_folder(path, spectra, layout, self.spectra_per_file)
        except (OSError, RuntimeError) as error:  # h5py raises either for a full disk.
            raise InputError(f"{path}: cannot be written: {_cause(error)}") from None
        self.say(f"Wrote {count:,} spectra to {path}")

    def _write_mzml(self, spectra: Iterable[Spectrum]) -> None:
        from ptrstream.formats.orbitrap.mzml_writer import write_file, write_folder

        path = self.out or self.folder
        if path is None or self.layout:
            raise ConfigError("Orbitrap spectra go to ZMQ or into mzML files: not with --mqtt or --layout")
        if self.out is not None and path.suffix.lower() != ".mzml":
            raise ConfigError(f"{path}: Orbitrap spectra are written as mzML, so end the name with .mzML")
        try:
            count = (
                write_file(path, spectra) if self.out else write_folder(path, spectra, self.spectra_per_file)
            )
        except OSError as error:
            raise InputError(f"{path}: cannot be written: {_cause(error)}") from None
        self.say(f"Wrote {count:,} spectra to {path}")

    def _reporting_losses(
        self, spectra: Iterable[Spectrum], layout: str, writer: type[Writer]
    ) -> Iterator[Spectrum]:
        """Pass the spectra on, and report once each thing in them that the layout cannot hold."""
        reported: set[str] = set()
        for spectrum in spectra:
            yield spectrum
            if new := [loss for loss in writer.losses(spectrum) if loss not in reported]:
                self.say(f"The {layout} layout has no place for: {'; '.join(new)}.")
                reported.update(new)


def _require_one_kind(spectra: Iterable[Spectrum], sparse: bool) -> Iterator[Spectrum]:
    for spectrum in spectra:
        if (spectrum.mz is not None) != sparse:
            raise InputError(f"{spectrum.run}: TOF and Orbitrap spectra can be played together only to ZMQ")
        yield spectrum


def _cause(error: Exception) -> str:
    """Return the message of the operating system. HDF5 hides it inside a long message of its own."""
    from_hdf5 = str(error).partition("error message = '")[2].partition("'")[0]
    return from_hdf5 or str(getattr(error, "strerror", None) or error)
