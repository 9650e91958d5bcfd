"""Take the code from a how-to page, so that a test runs exactly what the page shows."""

import contextlib
import importlib
import re
import sys
from pathlib import Path

import pytest

_PAGES = Path(__file__).parents[2] / "docs" / "developing"


def code_blocks(page, language="py"):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```$", (_PAGES / page).read_text(encoding="utf-8"))


@contextlib.contextmanager
def modules_of(page, folder):
    """Make each block under the name of a file importable, as if that file were in the package."""
    text = (_PAGES / page).read_text(encoding="utf-8")
    files = re.findall(r"(?ms)^`(ptrstream/[\w/]+)/(\w+)\.py`:\n\n```py\n(.*?)^```$", text)
    with pytest.MonkeyPatch.context() as patch:
        for path, name, code in files:
            (folder / path).mkdir(parents=True, exist_ok=True)
            (folder / path / f"{name}.py").write_text(code, encoding="utf-8")
            package = importlib.import_module(path.replace("/", "."))
            patch.setattr(package, "__path__", [*package.__path__, str(folder / path)])
        yield
    for path, name, _ in files:
        sys.modules.pop(f"{path.replace('/', '.')}.{name}", None)
