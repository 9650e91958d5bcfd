"""The manual's pages, taken apart."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for path in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")))
}
_FENCED = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)


def blocks(language, page=None):
    """(page, text) of each fenced block."""
    return [
        (name, re.sub(f"(?m)^{indent}", "", text))
        for name in ([page] if page else PAGES)
        for indent, marked, text in _FENCED.findall(PAGES[name])
        if marked == language
    ]


def command_lines(page):
    """In blocks of either kind, without the lines that only show a command's syntax."""
    lines = re.findall(r"(?m)^ *((?:ptrstream|curl|python -c) .*)", "\n".join(_code(page)))
    return [line for line in lines if not re.search(r"\[|\b(FILE|CONFIG)\b", line)]


def _code(page):
    fenced = [text for language in ("sh", "bat") for _, text in blocks(language, page)]
    return [*fenced, *re.findall(r"(?m)^    \S.*", prose(page))]


def prose(page):
    return _FENCED.sub("", PAGES[page])


def sections(page):
    """The text under each heading, by its anchor."""
    parts = re.split(r"(?m)^#+ (.*)\n", prose(page))
    anchors = (re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in parts[1::2])
    found = {}
    for anchor, text in zip(anchors, parts[2::2], strict=True):
        found[anchor] = found.get(anchor, "") + text
    return found


def rows(text):
    """The cells of each table row, by heading."""
    for table in re.findall(r"(?m)(?:^\|.*\n)+", text):
        head, _, *body = (
            [cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]] for line in table.splitlines()
        )
        yield from (dict(zip(head, cells, strict=True)) for cells in body)


def quoted(cell):
    return re.findall(r"`([^`]+)`", cell)
