"""What starting up loads."""

from tests.conftest import python


def test_importing_and_help_load_nothing_heavy():
    code = "import sys, mphase_gpu, mphase_gpu.cli\n"
    code += "print({'numpy', 'pandas', 'numba', 'sklearn', 'cupy'} & set(sys.modules))"
    assert python(code).stdout.strip() == "set()"


def test_the_demo_compiles_no_kernel(tmp_path):
    code = "from numba.core.dispatcher import Dispatcher; del Dispatcher.compile\n"
    code += "from mphase_gpu.cli import main; main()"
    assert "of the labels are right" in python(code, "demo", "--out", tmp_path).stdout
