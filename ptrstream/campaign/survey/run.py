"""Run a survey: from the files, through the peaks of their sums, to one peak list."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from ptrstream.campaign.parallel.workers import TaskFailure, discard, run_in_parallel
from ptrstream.campaign.survey.attribution import AssignedPeak, adapt_to_orbitrap, assign_formulas
from ptrstream.campaign.survey.one_file import survey_file
from ptrstream.campaign.survey.surveyed_sum import SurveyedSum, unpack
from ptrstream.campaign.survey.table import format_peak_list
from ptrstream.campaign.survey.unified import SAME_PEAK_FWHM, UnifiedPeak, unify
from ptrstream.campaign.survey.user_list import UserList, read_user_list
from ptrstream.chem.candidates.limits import FormulaLimits
from ptrstream.chem.candidates.prior import ADDUCT_FAMILIES
from ptrstream.chem.candidates.search import check_size
from ptrstream.chem.formula import parse_ion
from ptrstream.config import Config
from ptrstream.config.affects import Affects, sections_affecting
from ptrstream.formats.files import find_files
from ptrstream.formats.output.file import OutputFile
from ptrstream.formats.readers import SUFFIXES, format_of
from ptrstream.model import MAX_PEAKS, ConfigError, InputError

_NOT_CSV = (*SUFFIXES, ".xlsx", ".ipt", ".ionipt", ".json", ".toml")
_POLARITIES = {1: "positive", -1: "negative"}
# An anion is taken for the reagent ion if it reaches this share of the largest peak.
_MAIN_PEAK_SHARE = 0.05

_Say = Callable[[str], None]


def run_survey(
    paths: Sequence[Path],
    out: Path,
    *,
    merge: Path | None,
    config: Config,
    limits: FormulaLimits,
    find_adducts: bool,
    jobs: int | None,
    scheduler: str | None,
    say: _Say,
    show_progress: Callable[[float, str], None],
) -> bool:
    """Survey files or folders, and write the peak list to `out`.

    Args:
        merge: a list to keep and to add to.
        limits: which formulas are tried.
        find_adducts: whether the adducts are chosen from the main peaks, in place of those in `limits`.
        jobs, scheduler: as for `run_in_parallel`.
        say: takes each line for the user.
        show_progress: takes the share of the files that is done, and the name of the last.

    Returns:
        False if any input failed. Each one that did has been named.
    """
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
    _check_files(files, out)

    # Only these settings travel to the workers: the rest may hold secrets.
    sections = sections_affecting(config, Affects.SURVEY)
    task, key = partial(survey_file, Config().model_copy(update=sections)), f"survey {sections!r}"
    work, complete = out.with_name(out.name + ".work"), not missing
    found: list[tuple[Path, SurveyedSum]] = []
    with OutputFile(out) as output:
        items = [path.absolute() for path in files]
        outcomes = run_in_parallel(task, items, jobs=jobs, scheduler=scheduler, work=work, key=key)
        for number, (path, outcome) in enumerate(outcomes, 1):
            sums, problem = ([], outcome.message) if isinstance(outcome, TaskFailure) else unpack(outcome)
            if problem:
                say(problem if path.name in problem else f"{path}: {problem}")
                complete = False
            found += [(path, one) for one in sums]
            show_progress(number / len(files), path.name)
        used = _comparable_sums(found, say)
        sums = [one for _, one in used]
        assigned = _unify_and_assign(sums, config, limits, find_adducts, say) if sums else []
        if not assigned:
            why = "no peaks were found" if complete or found else "no file could be read"
            raise InputError(f"{out}: not written, as {why}")
        text, added = format_peak_list(assigned, sum(one.seconds for one in sums), user, sums[0].counted)
        # The byte order mark makes Excel read the user's names as UTF-8.
        output.write(text.encode("utf-8" if text.isascii() else "utf-8-sig"))
        output.commit()
    if complete and (jobs is not None or scheduler is not None):
        discard(work)

    for peak in user.peaks.values():
        if peak.name.startswith(("=", "+", "-", "@")):
            say(f"The name {peak.name} now starts with ', so that a spreadsheet does not run it as a formula")
    if added + len(user.peaks) == MAX_PEAKS:
        say(f"A list holds at most {MAX_PEAKS} peaks, so the weakest are left out")
    say(_summary(assigned, used, len(files)))
    kept = f" below the {len(user.peaks)} of {merge}" if merge else ""
    say(f"Wrote {added} rows to {out}{kept}{'' if complete else '; incomplete, see above'}")
    return complete


def _check_files(files: Sequence[Path], out: Path) -> None:
    tof = next((path for path in files if not format_of(path).sparse), None)
    orbitrap = next((path for path in files if format_of(path).sparse), None)
    if tof and orbitrap:
        raise ConfigError(
            f"{tof} is a TOF file and {orbitrap} an Orbitrap file: survey each instrument apart"
        )
    if out.exists() and any(out.samefile(path) for path in files):
        raise ConfigError(f"{out}: is an input of this run, and will not be overwritten")


def _comparable_sums(found: list[tuple[Path, SurveyedSum]], say: _Say) -> list[tuple[Path, SurveyedSum]]:
    """Keep the sums of the most common polarity, and of those the calibrated ones if there are any.

    An uncalibrated sum beside a calibrated one would put every peak on the list twice.
    """
    if not found:
        return []
    polarity = Counter(one.polarity for _, one in found).most_common(1)[0][0]
    calibrated = any(one.calibration for _, one in found if one.polarity == polarity)
    used, notes = [], []
    for path, one in found:
        if one.polarity != polarity and not one.counted:
            other = _POLARITIES[one.polarity]
            notes.append(
                f'The {other} scans are left out; survey them apart with orbitrap.polarity = "{other}"'
            )
        elif one.polarity != polarity:
            notes.append(f"{path}: left out, as its polarity differs from the others'; survey it apart")
        elif calibrated and not one.calibration:
            cause = "match no known ions or formulas" if one.counted else "have no lock mass"
            notes.append(f"{path}: {one.seconds:.0f} s left out, as they {cause}")
        else:
            used.append((path, one))
    for note in dict.fromkeys(notes):
        say(note)
    if not calibrated and not found[0][1].counted:
        say("No lock mass was found: m/z are as stored, without formulas; name some in mass_axis.calibrants")
    elif not calibrated:
        say("Too few peaks match known ions or formulas: m/z are those of the stored axis, without formulas")
    return used


def _unify_and_assign(
    sums: list[SurveyedSum], config: Config, limits: FormulaLimits, find_adducts: bool, say: _Say
) -> list[AssignedPeak]:
    peaks, first = unify(sums), sums[0]
    if find_adducts and first.calibration and first.polarity < 0 and (adducts := _reagent_anions(peaks)):
        say(f"Adducts of {' and '.join(adducts)} are sought, as the main peaks suggest; see --adducts")
        limits = replace(limits, adducts=adducts)
    for adduct in limits.adducts:
        if adduct.endswith("+") != (first.polarity > 0):
            say(f"The adduct {adduct} is not sought, as the spectra are {_POLARITIES[first.polarity]}")
    assigned = assign_formulas(peaks, sums, limits)
    if not first.counted:
        adapt_to_orbitrap(assigned, config.orbitrap.tolerance_ppm)
    return assigned


def _reagent_anions(peaks: Sequence[UnifiedPeak]) -> tuple[str, ...]:
    """Return the anions that form adducts and are among the main peaks, themselves or as a cluster."""
    min_area = _MAIN_PEAK_SHARE * max((peak.area.sum() for peak in peaks), default=0.0)
    main = [peak for peak in peaks if peak.saturated or peak.area.sum() > min_area]
    return tuple(
        adduct
        for adduct, ions in ADDUCT_FAMILIES.items()
        if any(abs(peak.mz - parse_ion(ion).mz) < SAME_PEAK_FWHM * peak.fwhm for peak in main for ion in ions)
    )


def _summary(assigned: Sequence[AssignedPeak], used: Sequence[tuple[Path, SurveyedSum]], files: int) -> str:
    methods = Counter(one.calibration or "stored axis" for _, one in used)
    isotopologues = sum(bool(one.parent) for one in assigned)
    with_formula = sum(bool(one.ion) for one in assigned if not one.parent)
    return (
        f"Found {len(assigned)} peaks in {len({path for path, _ in used})} of {files} files "
        f"({', '.join(f'{method}: {count}' for method, count in methods.most_common())}): "
        f"{with_formula} with a formula, {isotopologues} isotopologues"
    )
