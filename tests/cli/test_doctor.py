"""``mphase doctor``."""

import re

from tests.conftest import mphase


def test_doctor_says_why_a_backend_does_not_work():
    result = mphase("doctor", "--rows", 5000)
    assert result.exit_code == 0 and "Backend numba: works" in result.stdout
    assert re.search("Backend cuda: (works|.*(pip install|nvidia-smi))", result.stdout)
