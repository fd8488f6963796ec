"""In a process of its own, since without the guard Ctrl-C would crash the tests."""

import subprocess
import sys

PROGRAM = """
import ctypes, pickle, signal
from typing import NamedTuple
import numpy as np
from frequentist.compiled import kernel
from frequentist.solver.linear import inverse

class Pair(NamedTuple):
    first: np.ndarray
    second: np.ndarray

@kernel
def named(meanwhile) -> Pair:
    meanwhile()
    return Pair(np.zeros(2), np.ones(2))

@kernel
def unnamed(meanwhile) -> tuple:
    meanwhile()
    return np.zeros(2), np.ones(2)

ctrl_c = ctypes.CFUNCTYPE(None)(("PyErr_SetInterrupt", ctypes.pythonapi))
signal.signal(signal.SIGINT, signal.default_int_handler)
for function in (named, named, unnamed):
    try:
        function(ctrl_c)
    except KeyboardInterrupt:
        print("stopped")
assert signal.getsignal(signal.SIGINT) is signal.default_int_handler

signal.signal(signal.SIGINT, lambda *_: print("handled"))
print(named(ctrl_c).second.sum())
signal.signal(signal.SIGINT, signal.SIG_IGN)
print(named(ctrl_c).second.sum())
print(pickle.loads(pickle.dumps(inverse))(np.eye(1) / 4)[0, 0])
"""


def test_ctrl_c_in_a_kernel_reaches_the_handler_after_it(tmp_path):
    script = tmp_path / "interrupted.py"
    script.write_text(PROGRAM)
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=False)
    assert done.stdout.split() == ["stopped"] * 3 + ["handled", "2.0", "2.0", "4.0"], done.stderr
