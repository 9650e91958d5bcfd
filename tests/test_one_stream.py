"""The stages after extraction serve every analyser alike."""

import re
from pathlib import Path

import pytest

import ptrstream

AFTER_EXTRACTION = (
    *("quantify", "detect", "alarms", "store", "products", "sinks", "status", "web"),
    *("campaign/finalize", "campaign/export", "campaign/report"),
)
TELLS_THE_ANALYSER = re.compile(
    r"orbitrap|mzml|opentfraw|\.centroided|resolution_at_200|spectrum\.mz\b|spectrum\.setup\b", re.IGNORECASE
)


@pytest.mark.parametrize("package", AFTER_EXTRACTION)
def test_no_stage_after_extraction_knows_the_analyser(package):
    files = sorted((Path(ptrstream.__file__).parent / package).rglob("*.py"))
    assert files
    assert [file.name for file in files if TELLS_THE_ANALYSER.search(file.read_text("utf-8"))] == []
