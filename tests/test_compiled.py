"""An installation in which nothing can be written still runs."""

import os
import subprocess
import sys

PROGRAM = """
from numba.core import caching

def refuse(self):
    raise PermissionError

caching._CacheLocator.ensure_cache_path = refuse  # permissions would not stop a test that runs as root

from frequentist.compiled import kernel
from bqr.cli import main

@kernel
def double(x):
    return 2 * x

print(double(21))
main()
"""


def test_with_nowhere_to_cache_there_is_one_note(tmp_path):
    (tmp_path / "run.py").write_text(PROGRAM)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, str(tmp_path / "run.py"), "--version"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, env=environment)
    assert done.stdout.startswith("42\n")
    assert done.stderr.count("NUMBA_CACHE_DIR") == 1
