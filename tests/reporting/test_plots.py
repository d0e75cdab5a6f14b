import io
import subprocess
import sys

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose, assert_array_equal

import xpanel as xp

from panels import long_panel

mpl.use("Agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def frame():
    return long_panel("gaps")


@pytest.fixture(scope="module")
def result(frame):
    return xp.fit("y ~ x + x**2 + z | entity", frame)


def texts(items):
    return [each.get_text() for each in items]


def cautions(ax):
    return ax.get_legend().get_title().get_text()


def legend(ax):
    return texts(ax.get_legend().get_texts())


def test_coefficients_are_drawn_in_their_own_rows(frame, result):
    other = xp.fit("y ~ z + s | entity", frame, method="ols")
    ax = xp.compare([result, other], labels={"z": "Trade"}).plot(["s", "z", "x"], level=0.9)
    assert texts(ax.get_yticklabels()) == ["s", "Trade", "x"]
    assert [text.split()[:2] for text in legend(ax)] == [["(1)", "FM-OLS"], ["(2)", "OLS"]]
    for fit, drawn in zip((result, other), ax.containers, strict=True):
        values, rows = drawn.lines[0].get_data()
        terms = [["s", "z", "x"][round(row)] for row in rows]
        assert_allclose(values.astype(float), fit.params.sel(term=terms))
        bars = np.array(drawn.lines[2][0].get_segments())[..., 0]
        assert_allclose(bars, fit.conf_int(0.9).sel(term=terms))


def test_the_curve_its_band_and_its_peak_follow_the_coefficients(frame, result):
    ax = result.plot.curve(level=0.9)
    x, y = ax.lines[0].get_data()
    used = result.resids.to_series().dropna().index
    assert_allclose(x[[0, -1]], frame.set_index(["i", "t"]).x[used].agg(["min", "max"]))
    powers = np.c_[x - x.mean(), x**2 - np.mean(x**2)]
    assert_allclose(y, powers @ result.params.values[:2], atol=1e-12)
    errors = np.sqrt(np.diag(powers @ result.cov.values[:2, :2] @ powers.T))
    band = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1]
    assert_allclose(band.max() - y, 1.644853627 * errors, rtol=1e-7)
    peak = result.turning_points("x", 0.9).squeeze()
    assert_allclose(ax.lines[-1].get_xydata()[0], [peak.estimate, y.max()], rtol=1e-3)
    assert_allclose(ax.collections[1].get_segments()[0][:, 0], [peak.lower, peak.upper])


def test_a_peak_beyond_the_data_is_named_but_not_drawn_and_overlays_keep_both_names(frame, result):
    rising = xp.fit("y ~ x + x**2 | entity", frame.assign(y=frame.y + 1.5 * frame.x), method="ols")
    ax = rising.plot.curve()
    assert legend(ax)[1].endswith("outside the sample")
    assert ax.get_xlim()[1] <= frame.x.max()
    assert result.plot.curve(ax=ax) is ax
    assert [text.split()[0].strip(",") for text in legend(ax)[::2]] == ["OLS", "FM-OLS"]
    steep = xp.fit("y ~ x + x**2 | entity", frame.assign(y=frame.y + 50 * frame.x), method="ols")
    assert legend(steep.plot.curve())[1] == "No turning point in or near the sample"


def test_unit_estimates_are_sorted_with_their_names():
    fit = xp.fit("y ~ x + z | entity", long_panel(n=3, j=2), pooling="mean_group")
    ax = fit.plot.units("z")
    own = fit.unit_params.sel(term="z").to_series().sort_values()
    assert texts(ax.get_yticklabels()) == [f"{i}, {j}" for i, j in own.index]
    assert_allclose(ax.lines[0].get_xdata(), own)
    errors = fit.unit_std_errors.sel(term="z").to_series()[own.index]
    assert_allclose(np.array(ax.collections[0].get_segments())[:, 1, 0], own + 1.959963985 * errors)


@pytest.mark.parametrize("freq", ["YS", "QS", "MS", "W-MON", "B", "D", "h"])
def test_residuals_are_at_their_dates_and_break_at_gaps(frame, freq):
    dates = pd.date_range("2001-01-01", periods=36, freq=freq)
    fit = xp.fit("y ~ x | entity", frame.assign(t=dates[frame.t - 1980]), method="ols")
    times, values = fit.plot.residuals().lines[2].get_data()
    assert_allclose(values, fit.resids.sel(i="u02").reindex(t=times))
    assert np.isnan(values[times == dates[18]]).item()
    assert np.isfinite(values).sum() == fit.resids.sel(i="u02").count()


def test_factors_and_the_median_of_many_residuals(produc):
    fit = xp.fit("log(gsp) ~ log(emp) + factors(2) | entity", produc, method="pc1")
    assert_allclose(fit.plot.factors().lines[1].get_ydata(), fit.factors.sel(factor=2))
    assert_allclose(fit.plot.residuals().lines[48].get_ydata(), fit.resids.median("state"))


def test_maps_tell_missing_from_unused_and_show_absent_periods(frame, result):
    data = xp.as_panel(frame)
    grid = data.reindex(t=range(frame.t.min(), frame.t.max() + 1))
    known = grid[["x", "y"]].notnull().to_dataarray().sum("variable")
    assert_array_equal(data.xpanel.plot_missing(["x", "y"]).images[0].get_array(), 2 - known)
    assert_array_equal(data.xpanel.plot_missing().images[0].get_array(), 2 - known)
    assert_array_equal(
        data[["x", "y"]].sel(i="u03").xpanel.plot_missing().images[0].get_array(), 2 - known[3:4]
    )
    ax = result.plot.missing()
    used = result.resids.reindex(t=grid.t).notnull()
    assert_array_equal(ax.images[0].get_array(), np.select([used, known == 2], [0, 1], 2))
    assert legend(ax)[0] == f"Used ({result.nobs})"
    assert ax.get_xlim() == (frame.t.min() - 0.5, frame.t.max() + 0.5)


def test_labels_are_drawn_as_typed(frame):
    name = r"$\bad{$"
    data = frame.assign(i="_$" + frame.i + "$").rename(columns={"x": name, "t": "$t$"})
    fit = xp.fit(
        f"y ~ `{name}` + `{name}`**2 | entity", data, entity="i", time="$t$", pooling="mean_group"
    )
    for plot, expected in [
        (fit.plot.coefficients, [name]),
        (fit.plot.curve, [name]),
        (fit.plot.units, [f"Coefficient of {name}", "_$u03$"]),
        (fit.plot.residuals, ["$t$", "_$u03$"]),
        (fit.plot.missing, ["$t$", "_$u03$"]),
    ]:
        picture = io.StringIO()
        with mpl.rc_context({"svg.fonttype": "none"}):
            plot(ax=plt.subplots()[1]).figure.savefig(picture, format="svg")
        for text in expected:
            assert f">{text}</text>" in picture.getvalue()


def test_a_doubtful_fit_says_so(produc):
    with pytest.warns(xp.PanelWarning):
        stopped = xp.fit("y ~ x + factors(1) | entity", long_panel(n=12), max_iter=1)
    assert cautions(stopped.plot.coefficients()) == "CUP-FM: The fit did not converge."
    persistent = xp.fit("log(gsp) ~ log(emp) | entity", produc)
    (brief,) = (note.brief for note in persistent.notes if note.code == "persistent_errors")
    ax = persistent.plot.coefficients()
    assert legend(ax) == ["FM-OLS"]
    assert cautions(ax) == "FM-OLS: " + brief
    assert cautions(persistent.plot(cautions=False).coefficients()) == ""

    # Overlaid fits share one line, and a sound one is not named in it.
    for method in ("sdols", "ols"):
        xp.fit(persistent.formula, produc, method=method).plot.coefficients(ax=ax)
    assert cautions(ax) == "FM-OLS, OLS: " + brief


def test_a_plot_that_cannot_be_drawn_says_why_and_opens_no_figure(frame, result):
    data = xp.as_panel(frame)
    data["y"] = data.y * xr.DataArray([1, 2], {"gas": ["CO2", "SO2"]})
    for draw, message in [
        (result.plot, r"result.plot.coefficients\(\)"),
        (result.plot.units, "pooling='mean_group'"),
        (result.plot.factors, r"Add factors\(1\)"),
        (lambda: result.plot.curve("z"), "linear in z"),
        (lambda: result.plot.coefficients("x*2"), r"Did you mean 'x\*\*2'"),
        (lambda: result.plot.coefficients(level=95), "level must be"),
        (lambda: result.plot.residuals(ax=[]), "one matplotlib Axes"),
        (xp.fit("y ~ x + x**2 + z**2", frame, method="ols").plot.curve, "curves in x and z"),
        (xp.fit("y ~ x", data, method="ols").plot.residuals, "batch over gas"),
        (data.xpanel.plot_missing, r"data.sel\(gas='CO2'\)"),
        (lambda: data.xpanel.plot_missing("oill"), "Did you mean 'oil'"),
    ]:
        with pytest.raises(xp.XPanelError, match=message):
            draw()
    assert not plt.get_fignums()


def test_without_the_extras_tables_work_and_plots_name_theirs():
    script = """if True:
        import sys
        sys.modules.update(matplotlib=None, docx=None, maketables=None, tabulate=None, jinja2=None)
        import xpanel as xp
        result = xp.fit("gsp ~ emp | entity", xp.datasets.load("produc"))
        table = xp.compare([result])
        print(table, table.to_markdown(), table.to_html(), table.to_latex())
        result.plot.residuals()
    """
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout.count("Observations") == 4
    assert run.stderr.strip().endswith('pip install "xpanel[plot]"')
