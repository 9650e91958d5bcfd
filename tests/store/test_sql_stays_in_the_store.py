"""The commands, the web server and the status call functions of `store/`, and run no SQL of their own."""

import ast
import re
from pathlib import Path

import pytest

import ptrstream

PACKAGE = Path(ptrstream.__file__).parent
SQL = re.compile(
    r"\b(SELECT\s|(INSERT|REPLACE)\s.*INTO\s|UPDATE\s.*SET\s|DELETE FROM\s|PRAGMA\s"
    r"|(CREATE|ALTER|DROP) TABLE)",
    re.DOTALL,
)
RUNS_SQL = {"execute", "executemany", "executescript", "blobopen", "_select"}


def lines_with_sql(source):
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Constant(value=str(text)) if SQL.search(text):
                yield node.lineno
            case ast.Attribute(attr=name) if name in RUNS_SQL:
                yield node.lineno
            case ast.alias(name="sqlite3") | ast.ImportFrom(module="sqlite3"):
                yield node.lineno


@pytest.mark.parametrize("part", ["cli", "web", "status", "alarms", "actions.py"])
def test_there_is_no_sql(part):
    files = [PACKAGE / part] if part.endswith(".py") else sorted((PACKAGE / part).rglob("*.py"))
    assert files
    assert [f"{file}:{line}" for file in files for line in lines_with_sql(file.read_text("utf-8"))] == []


@pytest.mark.parametrize(
    "source",
    [
        "import sqlite3 as db",
        "from sqlite3 import connect",
        "store.connection.execute(query)",
        'query = f"SELECT {column} FROM results"',
        'query = "UPDATE marks SET mode = ?"',
    ],
)
def test_sql_would_be_found(source):
    assert list(lines_with_sql(source)) == [1]
