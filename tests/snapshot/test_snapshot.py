"""No number differs from that of the release, nor does the count of warnings."""

import pytest
from snapshot_cases import CASES, SNAPSHOT, run
from snapshot_numbers import RTOL, assert_same, load

EXPECTED = load(SNAPSHOT)
# An iteration or a numerical derivative magnifies the rounding of another BLAS.
LOOSER = ("cupfm", "cupbc", "ife", "pmg", "dgls", "check", "trial", "derived", "hausman")

# The released figures that were wrong: for each case, how their keys begin.
CORRECTED: dict[str, tuple[str, ...]] = {}

# The pooled mean group's jackknife took one Newton step without each unit, and now refits.
INFERENCE = ("std_error", "tstat", "pvalue", "lower", "upper")
TIDY = tuple(f"/tidy/{column}" for column in INFERENCE)
MEMBERS = ("/std_errors", "/tstats", "/pvalues", "/cov", "/conf_int", "/unit_short_run_std_errors")
for name in ("formula-x+v+ardl(2,[0,1])", "formula-x+v+ardl(bic,max=2)", "to_dataset"):
    CORRECTED[name] = MEMBERS
CORRECTED["compare-fits"] = TIDY
for model in ("pmg", "pmg_csa"):
    CORRECTED[f"check-{model}"] = ("/table/std_error", "/table/pvalue")
    for shape in ("balanced", "ragged"):
        CORRECTED[f"{model}-{shape}-pooling=pooled-cov=robust"] = (*TIDY, "/cov")
        CORRECTED[f"{model}-{shape}-pooling=pooled"] = MEMBERS
for name in (
    *("two_way-effects=entity+time", "ragged-effects=entity+time", "trends-effects=entity[time]"),
    *("square-terms=x+x**2+stationary(z)", "cube-effects=entity", "batch", "split=half"),
    *("subset=year>=1986", "bias=half_panel"),
):
    CORRECTED[f"pmg-{name}"] = TIDY
CORRECTED["derived-pmg"] = (
    *(
        f"/{test}/{key}"
        for test in ("wald", "wald/tidy", "nonlinear", "nonlinear/tidy")
        for key in ("stat", "pvalue")
    ),
    *(
        f"/{table}/{key}"
        for table in ("delta", "turning_points", "summary/tidy")
        for key in INFERENCE
    ),
    "/conf_int",
)
CORRECTED["multipliers-pmg"] = tuple(f"/{column}" for column in INFERENCE)
CORRECTED["bootstrap-pmg"] = ("/std_error", "/lower", "/upper")
for shape in ("balanced", "ragged"):
    CORRECTED[f"hausman-{shape}-pmg-mg"] = tuple(
        f"{table}/{key}"
        for table in ("", "/tidy")
        for key in ("stat", "pvalue", "asymptotic_pvalue")
    )


def test_every_case_has_its_numbers():
    assert CASES.keys() == EXPECTED.keys()


@pytest.mark.parametrize("name", CASES)
def test_numbers(name):
    rtol = 1e-6 if any(word in name for word in LOOSER) else RTOL
    wrong = CORRECTED.get(name, ())
    expected = {key: each for key, each in EXPECTED[name].items() if not key.startswith(wrong)}
    assert_same(run(name), expected, rtol)
