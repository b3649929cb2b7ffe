"""What starting up loads."""

from tests.conftest import python


def test_importing_and_help_load_nothing_heavy():
    code = "import sys, mphase_gpu, mphase_gpu.cli\n"
    code += "print({'numpy', 'pandas', 'numba', 'sklearn', 'cupy'} & set(sys.modules))"
    assert python(code).stdout.strip() == "set()"


def test_scipy_stats_waits_until_it_is_used_and_is_then_the_real_one():
    code = """
import sys, scipy
from mphase_gpu.support.startup import lasting_imports
with lasting_imports():
    import scipy.stats
    from scipy import stats
print("scipy.stats" in sys.modules, stats.norm.cdf(0), scipy.stats.__file__ is not None)
"""
    assert python(code).stdout.split() == ["False", "0.5", "True"]


def test_the_demo_compiles_no_kernel(tmp_path):
    code = "from numba.core.dispatcher import Dispatcher; del Dispatcher.compile\n"
    code += "from mphase_gpu.cli import main; main()"
    assert "of the labels are right" in python(code, "demo", "--out", tmp_path).stdout
