"""A survey from end to end: files, their sightings, one list."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from ptrstream.campaign.parallel.workers import TaskFailure, discard, run_in_parallel
from ptrstream.campaign.survey.adducts import evident_adducts
from ptrstream.campaign.survey.attribution import Finding, attribute, fit_for_matching
from ptrstream.campaign.survey.one_file import survey_file
from ptrstream.campaign.survey.sighting import Sighting, unpack
from ptrstream.campaign.survey.table import peak_list
from ptrstream.campaign.survey.unified import unify
from ptrstream.campaign.survey.user_list import UserList, read_user_list
from ptrstream.chem.candidates import check_size
from ptrstream.chem.candidates_limits import Limits
from ptrstream.config import Config
from ptrstream.formats.files import find_files
from ptrstream.formats.orbitrap.scans import holds_scans
from ptrstream.formats.output.file import OutputFile
from ptrstream.model import MAX_PEAKS, ConfigError, InputError

_NOT_CSV = (".h5", ".hdf5", ".hdf", ".raw", ".mzml", ".xlsx", ".ipt", ".ionipt", ".json", ".toml")
_SECTIONS = ("instrument", "mass_axis", "orbitrap")
_POLARITIES = {1: "positive", -1: "negative"}


def write_list(
    paths: Sequence[Path],
    out: Path,
    merge: Path | None,
    config: Config,
    limits: Limits,
    find_adducts: bool,
    jobs: int | None,
    scheduler: str | None,
    say: Callable[[str], None],
    show: Callable[[float, str], None],
) -> bool:
    """False if any input failed. Each one that did has been named."""
    if out.suffix.lower() in _NOT_CSV:
        raise ConfigError(f"{out}: the list is written as CSV; give it a name such as peaks.csv")
    check_size(limits)
    user = UserList() if merge is None else read_user_list(merge)
    missing = [path for path in paths if not path.exists()]
    for path in missing:
        say(f"{path}: no such file or folder")
    files = find_files([path for path in paths if path not in missing], timezone=config.instrument.tzinfo)
    if not files:
        raise InputError(f"{', '.join(map(str, paths))}: no HDF5, RAW or mzML files to survey")
    kinds = {holds_scans(path): path for path in reversed(files)}
    if len(kinds) > 1:
        raise ConfigError(
            f"{kinds[False]} is a TOF file and {kinds[True]} an Orbitrap file: survey each instrument apart"
        )
    counted = False in kinds
    if out.exists() and any(out.samefile(path) for path in files):
        raise ConfigError(f"{out}: is an input of this run, and will not be overwritten")
    # Only these settings travel to the workers: the rest may hold secrets.
    sections = {name: getattr(config, name) for name in _SECTIONS}
    settings, key = Config().model_copy(update=sections), f"survey {sections!r}"
    work, whole = out.with_name(out.name + ".work"), not missing
    found: list[tuple[Path, Sighting]] = []
    with OutputFile(out) as output:
        task, items = partial(survey_file, settings), [path.absolute() for path in files]
        outcomes = run_in_parallel(task, items, jobs=jobs, scheduler=scheduler, work=work, key=key)
        for number, (path, outcome) in enumerate(outcomes, 1):
            sightings, fault = ([], outcome.message) if isinstance(outcome, TaskFailure) else unpack(outcome)
            if fault:
                say(fault if path.name in fault else f"{path}: {fault}")
                whole = False
            found += [(path, one) for one in sightings]
            show(number / len(files), path.name)
        used = _comparable(found, say)
        sightings = [one for _, one in used]
        findings = _findings(sightings, config, limits, find_adducts, say) if sightings else []
        if not findings:
            why = "no peaks were found" if whole or found else "no file could be read"
            raise InputError(f"{out}: not written, as {why}")
        text, added = peak_list(findings, sum(one.seconds for one in sightings), user, counted)
        # The mark at the start makes Excel read the user's names as UTF-8.
        output.write(text.encode("utf-8" if text.isascii() else "utf-8-sig"))
        output.commit()
    if whole and (jobs is not None or scheduler is not None):
        discard(work)
    for peak in user.peaks.values():
        if peak.name.startswith(("=", "+", "-", "@")):
            say(f"The name {peak.name} now starts with ', so that a spreadsheet does not run it as a formula")
    if added + len(user.peaks) == MAX_PEAKS:
        say(f"A list holds at most {MAX_PEAKS} peaks, so the weakest are left out")
    methods = Counter(one.calibration or "stored axis" for one in sightings)
    isotopologues, named = sum(bool(one.parent) for one in findings), [f for f in findings if not f.parent]
    say(
        f"Found {len(findings)} peaks in {len({path for path, _ in used})} of {len(files)} files "
        f"({', '.join(f'{method}: {count}' for method, count in methods.most_common())}): "
        f"{sum(bool(one.ion) for one in named)} with a formula, {isotopologues} isotopologues"
    )
    kept = f" below the {len(user.peaks)} of {merge}" if merge else ""
    say(f"Wrote {added} rows to {out}{kept}{'' if whole else '; incomplete, see above'}")
    return whole


def _findings(
    sightings: list[Sighting], config: Config, limits: Limits, find_adducts: bool, say: Callable[[str], None]
) -> list[Finding]:
    peaks, first = unify(sightings), sightings[0]
    if find_adducts and first.calibration and (adducts := evident_adducts(peaks, first.polarity)):
        say(f"Adducts of {' and '.join(adducts)} are sought, as the main peaks suggest; see --adducts")
        limits = replace(limits, adducts=adducts)
    for adduct in limits.adducts:
        if adduct.endswith("+") != (first.polarity > 0):
            say(f"The adduct {adduct} is not sought, as the spectra are {_POLARITIES[first.polarity]}")
    findings = attribute(peaks, sightings, limits)
    if not first.counted:
        fit_for_matching(findings, config.orbitrap.tolerance_ppm)
    return findings


def _comparable(
    found: list[tuple[Path, Sighting]], say: Callable[[str], None]
) -> list[tuple[Path, Sighting]]:
    """One polarity, and no doubtful axis beside a sound one: it would list every peak twice."""
    if not found:
        return []
    polarity = Counter(one.polarity for _, one in found).most_common(1)[0][0]
    calibrated = any(one.calibration for _, one in found if one.polarity == polarity)
    used = []
    notes: dict[str, None] = {}
    for path, one in found:
        if one.polarity != polarity and not one.counted:
            other = _POLARITIES[one.polarity]
            notes[f'The {other} scans are left out; survey them apart with orbitrap.polarity = "{other}"'] = (
                None
            )
        elif one.polarity != polarity:
            notes[f"{path}: left out, as its polarity differs from the others'; survey it apart"] = None
        elif calibrated and not one.calibration:
            cause = "match no known ions or formulas" if one.counted else "have no lock mass"
            notes[f"{path}: {one.seconds:.0f} s left out, as they {cause}"] = None
        else:
            used.append((path, one))
    for note in notes:
        say(note)
    if not calibrated and not found[0][1].counted:
        say("No lock mass was found: m/z are as stored, without formulas; name some in mass_axis.calibrants")
    elif not calibrated:
        say("Too few peaks match known ions or formulas: m/z are those of the stored axis, without formulas")
    return used
