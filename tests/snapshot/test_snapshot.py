"""No number differs from that of the release, nor does the count of warnings."""

import pytest
from snapshot_cases import CASES, SNAPSHOT, run
from snapshot_numbers import RTOL, assert_same, load

EXPECTED = load(SNAPSHOT)
# An iteration or a numerical derivative magnifies the rounding of another BLAS.
LOOSER = ("cupfm", "cupbc", "ife", "pmg", "dgls", "check", "trial", "derived", "hausman")

# The released figures that were wrong: for each case, how their keys begin.
CORRECTED: dict[str, tuple[str, ...]] = {}
# tidy() set a p-value beside a statistic of other series. It now has a row of its own.
for name in (
    *(f"cd_test-balanced-test={test}" for test in ("cd", "lm", "sclm", "bcsclm")),
    *(f"cd_test-ragged-test={test}" for test in ("cd", "lm", "sclm", "bcsclm")),
    "slope_test-balanced-robust=True-bootstrap=19",
    "slope_test-ragged-robust=True-bootstrap=19",
    "diagnose-balanced",
    "diagnose-ragged",
    "compare-tests",
):
    CORRECTED[name] = ("/tidy/",)


def test_every_case_has_its_numbers():
    assert CASES.keys() == EXPECTED.keys()


@pytest.mark.parametrize("name", CASES)
def test_numbers(name):
    rtol = 1e-6 if any(word in name for word in LOOSER) else RTOL
    wrong = CORRECTED.get(name, ())
    expected = {key: each for key, each in EXPECTED[name].items() if not key.startswith(wrong)}
    assert_same(run(name), expected, rtol)
