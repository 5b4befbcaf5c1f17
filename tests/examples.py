"""Run the Python blocks of a Markdown page, in order and in one namespace."""

import argparse
import re
from pathlib import Path


def run_page(page, dft=True):
    """Return how many blocks ran."""
    text, namespace, count = Path(page).read_text(encoding="utf-8"), {}, 0
    for block in re.finditer(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if dft or not re.search(r"\b(ase|pyscf)\b", block[1]):
            # Blank lines in front give tracebacks the page's own line numbers.
            code = "\n" * text.count("\n", 0, block.start(1)) + block[1]
            exec(compile(code, str(page), "exec"), namespace)
            count += 1
    return count


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("page")
    parser.add_argument("--without-dft", action="store_true")
    arguments = parser.parse_args()
    if not run_page(arguments.page, dft=not arguments.without_dft):
        raise SystemExit("no example was found")
