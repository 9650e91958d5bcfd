"""Keep a time-of-flight extractor that suits the spectra, as their setup or the settings change."""

import dataclasses
from typing import TYPE_CHECKING

from ptrstream._support.notices import Notices
from ptrstream.config import Config
from ptrstream.extract.targets import Targets, default_list, default_reagents, given_reagents, with_reagents
from ptrstream.extract.tof.extractor import TofExtractor
from ptrstream.extract.tof.vendor_sums import VendorSums
from ptrstream.extract.view import View
from ptrstream.model import Basis, Peak, Reagent, Setup, Spectrum

if TYPE_CHECKING:
    from ptrstream.extract.unlisted.monitor import SpectrumMonitor

# The keys of [instrument] that say nothing about the detector.
_NOT_DETECTOR_KEYS = {"name", "preset", "timezone"}


class TofState:
    """What the extract stage keeps for the TOF spectra of one chemistry. See `ExtractStage` for arguments."""

    def __init__(
        self, config: Config, peaks: tuple[Peak, ...] | None, chemistry: str, like_vendor: bool, detect: bool
    ) -> None:
        self.config = config
        self.basis = Basis((), ())
        self.notices = Notices()
        self.monitor: SpectrumMonitor | None = None
        if detect:
            # Imported here, so that a run without events starts sooner.
            from ptrstream.extract.unlisted.monitor import SpectrumMonitor

            self.monitor = SpectrumMonitor()
        self._peaks = peaks
        self._chemistry = chemistry
        self._like_vendor = like_vendor
        self._setup: Setup | None = None
        self._length = 0
        self._detector_key: object = None
        self._extractor: TofExtractor | VendorSums | None = None
        self._targets: Targets | None = None

    def prepare(self, spectrum: Spectrum) -> tuple[TofExtractor | VendorSums, Targets]:
        """Return the extractor for `spectrum`, and the peaks that it integrates."""
        if spectrum.setup is not self._setup or spectrum.samples.size != self._length:
            self._follow_setup(spectrum)
        assert self._extractor and self._targets
        return self._extractor, self._targets

    def view(self) -> View | None:
        """Return the last spectrum with its fit, if there is one."""
        if isinstance(self._extractor, TofExtractor) and self._targets:
            return self._extractor.view(self._targets.peaks)
        return None

    def inherit(self, old: TofState) -> None:
        """Take over the mass axis and the sums from other settings, if the detector is the same."""
        ours, theirs = (
            state.config.instrument.model_dump(exclude=_NOT_DETECTOR_KEYS) for state in (self, old)
        )
        if ours == theirs:
            self._extractor, self._detector_key = old._extractor, old._detector_key
        self.notices = old.notices
        if self.monitor and old.monitor:
            self.monitor = old.monitor

    def _follow_setup(self, spectrum: Spectrum) -> None:
        """Renew only what the new setup concerns, so that the extractor keeps what it has learnt."""
        setup = spectrum.setup
        listed = default_list(setup, self._like_vendor) if self._peaks is None else self._peaks
        reagents = self._reagents(spectrum)
        targets = with_reagents(
            listed, reagents, add_source_ions=setup.polarity > 0 and not self._like_vendor
        )
        detector = dataclasses.replace(setup, peaks=(), transmission=(), reagents=(), reactor_channels=())
        detector_key = (detector, spectrum.samples.size)
        if (targets, detector_key) != (self._targets, self._detector_key) or self._like_vendor:
            self._build_extractor(targets, detector_key, spectrum)
        basis = Basis(
            listed,
            reagents,
            setup.transmission,
            setup.reactor_channels,
            own_table=listed is setup.peaks,
            chemistry=self._chemistry,
        )
        # Later stages take a new object for a change, so an equal one must not replace it.
        if basis != self.basis:
            self.basis = basis
        self._setup, self._length = setup, spectrum.samples.size

    def _build_extractor(self, targets: Targets, detector_key: object, spectrum: Spectrum) -> None:
        earlier = self._extractor if detector_key == self._detector_key else None
        if self.monitor and earlier is None:
            self.monitor.forget_spectra()
        if self._like_vendor:
            self._extractor = VendorSums(targets.peaks, spectrum)
        else:
            self._extractor = TofExtractor(self.config, targets.peaks, targets.reagents, spectrum)
            if isinstance(earlier, TofExtractor):
                self._extractor.inherit(earlier)
        self.notices.add(self._extractor.notices)
        self._targets, self._detector_key = targets, detector_key

    def _reagents(self, spectrum: Spectrum) -> tuple[Reagent, ...]:
        setup, axis = spectrum.setup, spectrum.axis
        given = given_reagents(self.config, self._chemistry, setup.reagents)
        if given or setup.polarity < 0:
            return given
        primary, cluster = default_reagents()
        if axis and setup.recorded:
            position = axis.index(cluster.mz)
            if not any(start <= position < stop for start, stop in setup.recorded):
                self.notices.add(
                    ["m/z 39 is not in the data, so the reagent signal leaves out the water cluster"]
                )
                return (primary,)
        return primary, cluster
