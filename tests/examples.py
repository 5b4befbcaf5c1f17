"""Run the Python blocks of a Markdown page, in order and in one namespace.

Each `print` ends in a comment with what it prints. A number must match to the digits shown.
"""

import argparse
import inspect
import re
from decimal import Decimal
from pathlib import Path

NUMBER = r"-?\d+\.?\d*(?:e[+-]?\d+)?"


def agrees(printed, shown):
    """Compare words exactly, and numbers to one unit of the last digit shown."""
    found, expected = (re.findall(rf"{NUMBER}|[A-Za-z]+", text) for text in (printed, shown))

    def same(a, b):
        if not (re.fullmatch(NUMBER, a) and re.fullmatch(NUMBER, b)):
            return a == b
        exponent = Decimal(b).as_tuple().exponent
        return abs(Decimal(a) - Decimal(b)) <= (Decimal(10) ** exponent if exponent else 0)

    return len(found) == len(expected) and all(map(same, found, expected))


def run_page(page, dft=True):
    """Return the numbers of the lines whose printed values were compared."""
    text, compared = Path(page).read_text(encoding="utf-8"), set()

    def checked_print(*values):
        line = inspect.currentframe().f_back.f_lineno
        printed, shown = " ".join(map(str, values)), text.split("\n")[line - 1].partition("# ")[2]
        assert agrees(printed, shown), f"{page}:{line} prints {printed!r}, but shows {shown!r}"
        compared.add(line)

    namespace = {"print": checked_print}
    for block in re.finditer(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if dft or not re.search(r"\b(ase|pyscf)\b", block[1]):
            # Blank lines in front give tracebacks the page's own line numbers.
            code = "\n" * text.count("\n", 0, block.start(1)) + block[1]
            exec(compile(code, str(page), "exec"), namespace)
    return compared


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("page")
    parser.add_argument("--without-dft", action="store_true")
    arguments = parser.parse_args()
    if not run_page(arguments.page, dft=not arguments.without_dft):
        raise SystemExit("no example was found")
