"""Agreement with linearmodels, arch and spreg; make_python_values.py made the values."""

from functools import partial

from numpy.testing import assert_allclose
from peer_values import assert_slopes, cases, sample

import xpanel as xp

from_python = partial(cases, "python_values.json")

UNADJUSTED = {"prewhiten": False, "small_sample": False}


@from_python("PanelOLS")
def test_within_matches_linearmodels(name, settings, expected):
    effects = {"levels": "entity", "trends": "entity[time]"}[settings[0]]
    options = {
        "hetero": {"cov": "hetero", "small_sample": False},
        "cluster": {"small_sample": False},
        "two_way": {"cluster": ["entity", "time"], "small_sample": False},
        "driscoll_kraay": {"cov": "driscoll_kraay", "bandwidth": 4},
    }[settings[1]]
    result = xp.fit(f"y ~ x + z | {effects}", sample(name), method="ols", **options)
    assert_slopes(result, expected, 1e-10)


@from_python("DynamicOLS")
def test_each_units_dols_matches_arch(name, settings, expected):
    trend, lags, leads = settings
    effects = {"c": "entity", "ct": "entity[time]"}[trend]
    result = xp.fit(
        f"y ~ x + z + leads_lags(lags={lags}, leads={leads}) | {effects}",
        sample(name),
        pooling="mean_group",
        kernel="bartlett",
        bandwidth=5,
        **UNADJUSTED,
    )
    units = {"country": expected["units"]}
    assert_allclose(result.unit_params.sel(units), expected["coef"], rtol=1e-10)
    assert_allclose(result.unit_std_errors.sel(units), expected["se"], rtol=1e-10)


@from_python("long_run")
def test_variance_of_a_mean_is_archs_long_run_variance_over_t(name, settings, expected):
    # arch's bandwidth of 4 is a number of lags where the kernel has a last lag, and else a scale.
    kernel, bandwidth = {
        "Bartlett": ("bartlett", 5),
        "Parzen": ("parzen", 5),
        "QuadraticSpectral": ("quadratic_spectral", 4),
    }[settings[0]]
    result = xp.fit(
        "diff(y) ~ 1",
        sample(name).sel(country=["USA"]),
        method="ols",
        cov="sandwich",
        kernel=kernel,
        bandwidth=bandwidth,
        **UNADJUSTED,
    )
    assert_allclose(result.cov.item() * result.nobs, expected["variance"], rtol=1e-10)


def spatial_two_stage(name, order, cov):
    formula, weights = f"y ~ x + z + spatial(W, order={order}) | entity", xp.datasets.load(name).W
    return xp.fit(formula, sample(name), cov=cov, small_sample=False, context={"W": weights})


@from_python("IV2SLS")
def test_spatial_two_stage_matches_linearmodels(name, settings, expected):
    assert_slopes(spatial_two_stage(name, *settings), expected, 1e-10)


@from_python("GM_Lag")
def test_spatial_two_stage_matches_spreg(name, settings, expected):
    assert_slopes(spatial_two_stage(name, *settings), expected, 1e-10)
