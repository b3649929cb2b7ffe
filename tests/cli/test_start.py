"""What starting up loads."""

from tests.conftest import python


def test_importing_and_help_load_nothing_heavy():
    code = "import sys, mphase_gpu, mphase_gpu.cli\n"
    code += "print({'numpy', 'pandas', 'numba', 'sklearn', 'cupy'} & set(sys.modules))"
    assert python(code).stdout.strip() == "set()"
