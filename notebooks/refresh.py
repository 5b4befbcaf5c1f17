"""Run notebooks and store their outputs, so that they can be read without being run."""

import sys
import tempfile

import nbclient
import nbformat


def refresh(path: str) -> None:
    notebook = nbformat.read(path, as_version=4)
    metadata = dict(notebook.metadata)  # Running would add this Python's version.
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(notebook, cwd=folder, timeout=None, record_timing=False)
    notebook.metadata = metadata
    for cell in notebook.cells:
        if cell.cell_type == "code":  # Progress lines hold times, and warnings hold paths.
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        refresh(argument)
