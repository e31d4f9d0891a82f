"""Run the notebooks with this interpreter, and store their outputs in place.

With --small they run at a small size, which they read from TGEDMD_SMALL, and nothing is stored.
"""

import argparse
import os
import re
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpec, KernelSpecManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, DeadKernelError

FOLDER = Path(__file__).resolve().parent
WARNING_SOURCE = re.compile(r"^.+\.py:\d+: (?=\w*Warning: )", re.MULTILINE)


class ThisInterpreter(KernelSpecManager):
    """An installed kernel named python3 may belong to another environment."""

    def get_kernel_spec(self, kernel_name):
        return KernelSpec(
            argv=[sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"],
            display_name="Python 3",
            language="python",
        )


def executed(path, small):
    notebook = nbformat.read(path, as_version=4)
    environment = {k: v for k, v in os.environ.items() if k not in ("TGEDMD_SMALL", "MPLBACKEND")}
    environment |= {"TGEDMD_SMALL": "1"} if small else {}
    with tempfile.TemporaryDirectory() as scratch:
        address = {"transport": "ipc", "ip": str(Path(scratch, "kernel"))}
        manager = AsyncKernelManager(
            kernel_spec_manager=ThisInterpreter(),
            **(address if os.name == "posix" else {"ip": "127.0.0.1"}),
        )
        client = NotebookClient(
            notebook, manager, timeout=None, record_timing=False, coalesce_streams=True
        )
        client.execute(cwd=str(path.parent), env=environment, cleanup_kc=True)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in map(tidied, cell.outputs) if output]
    return notebook


def tidied(output):
    """Without the path that starts a warning, and without the blanks that a progress bar leaves."""
    if output.get("name") != "stderr":
        return output
    output.text = WARNING_SOURCE.sub("", output.text).strip()
    return output if output.text else None


def located(name):
    for path in (Path(name), FOLDER / name, FOLDER / f"{name}.ipynb"):
        if path.is_file():
            return path.resolve()
    raise argparse.ArgumentTypeError(f"there is no notebook {name!r}, here or in {FOLDER}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=located, help="names or paths; by default all")
    parser.add_argument("--small", action="store_true", help="small sizes, and store nothing")
    arguments = parser.parse_args()
    failed = False
    for path in arguments.notebooks or sorted(FOLDER.glob("*.ipynb")):
        start = time.perf_counter()
        try:
            notebook = executed(path, arguments.small)
        except (CellExecutionError, DeadKernelError) as error:
            print(f"{path.name} failed: {error}", file=sys.stderr)
            failed = True
            continue
        if not arguments.small:
            nbformat.write(notebook, path)
        print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
