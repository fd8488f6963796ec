"""Execute the teaching notebooks: `python notebooks/run.py [--quick] [NAME ...]`.

A full run rewrites each notebook's outputs in place. A quick run uses few resamples, draws and
replicates, and writes nothing. Either ends with a non-zero status if a cell raises an error.
"""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, DeadKernelError

FOLDER = Path(__file__).resolve().parent
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}


def execute(path: Path, quick: bool) -> nbformat.NotebookNode:
    """The notebook with fresh outputs, from a new kernel of the running interpreter."""
    notebook = nbformat.read(path, as_version=4)
    environment = {**os.environ, "BQR_QUICK": str(int(quick))}
    environment.pop("MPLBACKEND", None)  # any other backend than the kernel's would lose the figures
    with tempfile.TemporaryDirectory() as sockets:
        manager = AsyncKernelManager(
            # With no folders to search, "python3" is ipykernel's own, whatever kernels are registered.
            kernel_name="python3",
            kernel_spec_manager=KernelSpecManager(kernel_dirs=[]),
            connection_file=str(Path(sockets) / "kernel.json"),
            transport="ipc" if os.name == "posix" else "tcp",
        )
        client = NotebookClient(notebook, km=manager, record_timing=False, coalesce_streams=True)
        client.execute(cwd=FOLDER, env=environment, cleanup_kc=True)
    notebook.metadata = nbformat.from_dict(METADATA)
    return notebook


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="check that the notebooks run; write nothing")
    parser.add_argument("names", nargs="*", metavar="NAME", help="part of a file name, such as 03 or tour")
    arguments = parser.parse_args()

    paths = sorted(FOLDER.glob("*.ipynb"))
    names = [Path(name).name for name in arguments.names]
    for name in names:
        if not any(name in path.name for path in paths):
            parser.error(f"no notebook matches {name!r}; choose from {', '.join(p.stem for p in paths)}")

    failed = False
    for path in paths:
        if names and not any(name in path.name for name in names):
            continue
        start = time.perf_counter()
        try:
            notebook = execute(path, arguments.quick)
        except (CellExecutionError, DeadKernelError) as error:
            print(f"{path.name} failed:\n{error}", file=sys.stderr)
            failed = True
            continue
        if not arguments.quick:
            nbformat.write(notebook, path)
        print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
