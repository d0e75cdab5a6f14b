"""No number differs from that of the release, nor does the count of warnings."""

import pytest
from snapshot_cases import CASES, SNAPSHOT, run
from snapshot_numbers import RTOL, assert_same, load

EXPECTED = load(SNAPSHOT)
# An iteration or a numerical derivative magnifies the rounding of another BLAS.
LOOSER = ("cupfm", "cupbc", "ife", "pmg", "dgls", "check", "trial", "derived", "hausman")


def test_every_case_has_its_numbers():
    assert CASES.keys() == EXPECTED.keys()


@pytest.mark.parametrize("name", CASES)
def test_numbers(name):
    rtol = 1e-6 if any(word in name for word in LOOSER) else RTOL
    assert_same(run(name), EXPECTED[name], rtol)
