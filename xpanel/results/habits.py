"""What other programs call the members of a result."""

from __future__ import annotations

from collections.abc import Iterable

from xpanel.errors import suggest

_OURS = {
    "result.params": ("coef", "coefs", "coef_", "coefficients", "beta", "b"),
    "result.std_errors": ("se", "bse", "std_err", "stderr", "std_error"),
    "result.tstats": ("tvalues", "tstat", "zvalues"),
    "result.pvalues": ("pvalue", "pval"),
    "result.cov, whose kind is chosen in xp.fit": ("vcov", "cov_params", "get_robustcov_results"),
    "result.conf_int()": ("confint",),
    "result.resids": ("resid", "residuals", "idiosyncratic"),
    "result.fitted": ("fittedvalues", "fitted_values"),
    "result.effects": ("fixef", "estimated_effects"),
    "result.nobs": ("N", "n", "n_obs"),
    "result.tidy()": ("coeftable", "summary_frame", "to_frame"),
    "result.wald('x = 0')": ("wald_test", "f_test", "t_test", "test", "f_statistic", "fvalue"),
    "result.delta(function)": ("lincom", "nlcom"),
    "result.glance()['r2']": ("rsquared", "r2", "_r2", "rsquared_inclusive"),
    "result.glance()['r2_within']": ("rsquared_within", "r2_within", "_r2_within"),
    "result.glance()['sigma']": ("sigma", "rmse", "_rmse"),
    "result.glance()['sigma'] ** 2": ("scale", "s2", "mse_resid"),
    "result.glance()['rss']": ("ssr", "rss", "resid_ss"),
    "result.plot.coefficients()": ("coefplot", "iplot"),
    "xp.compare([result])": ("etable",),
    "it as it is: xp.fit has already fitted the model": ("fit",),
}


def missing_member(name: str, members: Iterable[str]) -> str:
    """The message for an attribute that a result lacks."""
    ours = next((ours for ours, theirs in _OURS.items() if name in theirs), None)
    advice = f"Use {ours}." if ours else suggest(name, members)
    return f"A Result has no attribute {name!r}. {advice}"
