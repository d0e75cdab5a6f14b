"""The pooled mean group's jackknife against loops of whole fits, its maxima, and its start."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xpanel as xp
from xpanel.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")

MODEL = "y ~ x + ardl(1, 1)"


def adjusting(long_runs, speeds, periods=40, seed=0):
    rng, n = np.random.default_rng(seed), len(long_runs)
    x, y = rng.normal(size=(periods, n)).cumsum(axis=0), 0.3 * rng.normal(size=(periods, n))
    for t in range(1, periods):
        y[t] += y[t - 1] - speeds * (y[t - 1] - long_runs * x[t - 1])
    coords = {"i": [f"u{at}" for at in range(n)], "t": range(periods)}
    return xr.Dataset({"y": (("t", "i"), y), "x": (("t", "i"), x)}, coords)


# Two camps of units, so that the likelihood has a maximum near -1 and another near 1.
CAMPS = adjusting(np.repeat([-1.0, 1.0], 4), 0.5, seed=1)


def without_each_unit(formula, data, dim="i", **options):
    fits = (xp.fit(formula, data.drop_sel({dim: unit}), **options) for unit in data[dim].values)
    return np.array([fit.params for fit in fits])


def first_term(formula, data, monkeypatch, **options):
    """The robust errors without their term for common shocks."""
    monkeypatch.setattr("xpanel.covariance.robust.larger", lambda first, second: first)
    return xp.fit(formula, data, **options).std_errors


def note_of(result, code):
    return next((note for note in result.notes if note.code == code), None)


def test_the_errors_are_those_of_refits_that_move_between_maxima(monkeypatch):
    refits = without_each_unit(MODEL, CAMPS)
    assert np.ptp(refits) > 1
    assert_allclose(first_term(MODEL, CAMPS, monkeypatch), np.sqrt(7 * refits.var()), rtol=1e-6)


def test_a_unit_with_a_narrow_peak_does_not_inflate_the_errors(read, monkeypatch):
    """Without it the likelihood is flat at the estimate, and one Newton step gave 43."""
    data = xp.as_panel(read("money_demand.csv"), "country", "year")
    formula = "m1 ~ gdp + ardl(1, 1)"
    refitted = np.sqrt(18 * without_each_unit(formula, data, "country").var())
    assert_allclose(first_term(formula, data, monkeypatch), refitted, rtol=1e-6)


@pytest.mark.parametrize("cov", ["robust", "model", "jackknife"])
def test_the_units_that_decide_the_maximum_are_named_with_where_it_moves(cov):
    with pytest.warns(xp.PanelWarning) as caught:
        result = xp.fit(MODEL, CAMPS, cov=cov)
    refits = without_each_unit(MODEL, CAMPS)[:, 0]
    distances = abs(refits - result.params.item())
    note = caught[0].message.note
    assert note.code == "maximum_moves"
    assert len(note.values["units"]) == (distances > 1).sum()
    assert_allclose(np.ravel(note.values["long_runs"]), refits[distances > 1], rtol=1e-6)
    assert f"Without 'u{distances.argmax()}'" in note.finding
    assert f"({refits[distances.argmax()]:.4g})" in note.finding


def test_a_summary_shows_that_warning_among_many():
    pulse = (CAMPS.t == 9) * (CAMPS.i == "u0") * 1.0
    data = CAMPS.assign(pulse=pulse).reindex(i=[*CAMPS.i.values, "empty"])
    result = xp.fit("y ~ x + stationary(pulse) + ardl(1, 1)", data)
    assert "[maximum_moves]" in str(result.summary())


def test_one_long_run_gives_no_warning_on_maxima():
    result = xp.fit(MODEL, adjusting(np.ones(10), 0.3))
    assert not [note for note in result.notes if "maxim" in note.code]


def test_first_steps_stand_only_where_they_are_accurate(monkeypatch):
    data = adjusting(np.ones(700), np.linspace(0.05, 0.6, 700), periods=25)
    quick = first_term(MODEL, data, monkeypatch)
    monkeypatch.setattr("xpanel._utils.tuning.PMG_FIRST_STEP_ERROR", 0.0)
    every_unit = first_term(MODEL, data, monkeypatch)
    assert quick != every_unit
    assert_allclose(quick, every_unit, rtol=1e-3)


def test_slices_with_their_own_maxima_and_units_are_refitted_as_if_alone(monkeypatch):
    parts = [CAMPS, adjusting(np.ones(8), 0.3), CAMPS.where(CAMPS.i != "u2")]
    alone = [xp.fit(MODEL, part).std_errors for part in parts]
    for pairs in (2**16, 40):
        monkeypatch.setattr("xpanel.estimators.ardl.pmg_jackknife.PAIRS_AT_ONCE", pairs)
        together = xp.fit(MODEL, xr.concat(parts, "b"), entity="i", time="t")
        assert_allclose(together.std_errors, alone, rtol=1e-7)


def test_a_starting_value_leads_to_its_own_maximum():
    highest = xp.fit(MODEL, CAMPS)
    (other,) = note_of(highest, "several_maxima").values["others"]
    with pytest.warns(xp.PanelWarning, match=rf"lower_maximum.*\({highest.params.item():.4g}\)"):
        lower = xp.fit(MODEL, CAMPS, initial=other[0] + 0.01)
    assert_allclose(lower.params, other)
    assert note_of(lower, "several_maxima") is None
    assert lower.bootstrap(39, progress=False)["lower"] < other[0]

    same = xp.fit(MODEL, CAMPS, initial=highest.params.values + 0.01)
    assert_allclose([same.params, same.std_errors], [highest.params, highest.std_errors])
    assert note_of(same, "lower_maximum") is None


def test_a_starting_value_on_the_command_line(tmp_path, capsys):
    CAMPS.to_dataframe().to_csv(tmp_path / "camps.csv")
    lower = -round(xp.fit(MODEL, CAMPS).params.item())
    roles = ["--entity", "i", "--time", "t"]
    main(["fit", MODEL, str(tmp_path / "camps.csv"), *roles, f"--initial={lower}"])
    assert "lower_maximum" in "".join(capsys.readouterr())


@pytest.mark.parametrize(
    ("initial", "message"),
    [([1, 2], r"2 values for 1 long-run term \(x\)"), ("1", "finite"), ([np.nan], "finite")],
)
def test_a_bad_starting_value(initial, message):
    with pytest.raises(xp.XPanelError, match=message):
        xp.fit(MODEL, CAMPS, initial=initial)


def test_a_start_that_runs_away_is_no_maximum():
    with pytest.warns(xp.PanelWarning, match="not_converged.*starting value"):
        result = xp.fit(MODEL, CAMPS, initial=1e9)
    assert not result.converged
    assert result.std_errors.isnull().all()
    assert "not_converged" in str(result.summary())


def test_bewleys_unit_errors_follow_small_sample():
    plain, corrected = (
        xp.fit(MODEL, adjusting(np.ones(60), 0.3), method="bewley", **options)
        for options in ({"small_sample": False}, {})
    )
    ratios = plain.unit_short_run_std_errors / corrected.unit_short_run_std_errors
    # Only the small part that is due to the long run has no such factor.
    assert_allclose(ratios.median(), np.sqrt(35 / 39), rtol=0.001)
