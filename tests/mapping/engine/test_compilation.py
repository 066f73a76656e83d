import subprocess
import sys

import pytest

from tests.helpers import ROOT

# It needs a new process, in which no other test has compiled anything.
SCRIPT = """
import gc
import sys

from rigtool.cli.main import main
from rigtool.mapping.engine.engine import compile_kernels
from rigtool.settings.analysis import AnalysisSettings


def compiled():
    kernels = [item for item in gc.get_objects() if type(item).__name__ == "CPUDispatcher"]
    return {(kernel.py_func, types) for kernel in kernels for types in kernel.signatures}


compile_kernels(AnalysisSettings())
before = compiled()
assert {"location", "energy"} <= {function.__module__.split(".")[-2] for function, _ in before}
for protocol, neuron in (("white-noise", "simple"), ("m-sequence", "complex")):
    flags = ["--neuron", neuron, "--set", "neuron.rate_hz=60", "--duration", "10"]
    out = f"{sys.argv[1]}/{neuron}"
    assert not main(["simulate", protocol, *flags, "--headless", "--fast", "--out", out])
assert compiled() == before, compiled() - before
"""


@pytest.mark.slow
def test_nothing_is_left_to_compile_during_a_recording(tmp_path):
    command = [sys.executable, "-c", SCRIPT, str(tmp_path)]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
    assert result.stderr.count("unit 1: located at") == 2
