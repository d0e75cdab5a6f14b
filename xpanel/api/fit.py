"""`xp.fit` and `xp.rolling`: their signatures and help. The work is in `results.fitting`."""

from __future__ import annotations

import inspect
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from xpanel.estimators.options import (
    methods_with,
    own_options,
)
from xpanel.estimators.registry import ESTIMATORS
from xpanel.panel.calendar import Freq
from xpanel.panel.roles import Entity
from xpanel.result import Result
from xpanel.results.fitting import fit_record
from xpanel.results.rolling import rolling_record


def fit(
    formula: Any,
    data: Any,
    *,
    method: str = "auto",
    pooling: str | None = None,
    cov: str | None = None,
    kernel: str | None = None,
    bandwidth: float | str | None = None,
    prewhiten: bool | str | None = None,
    entity: Entity = None,
    time: str | None = None,
    freq: Freq = None,
    context: Mapping[str, Any] | None = None,
    cluster: str | Sequence[str] | None = None,
    small_sample: bool | None = None,
    average: str | None = None,
    weights: str | None = None,
    split: str | None = None,
    subset: str | None = None,
    **own: Any,
) -> Result:
    """Estimate a long-run relation in a panel.

    Parameters
    ----------
    formula : str or patsy.ModelDesc
        ``response ~ terms | effects``, and with instruments ``... | endogenous ~ instruments``.
    data : Dataset or DataFrame
        Any dim of a Dataset besides the unit and the period is a batch dim: each slice is fitted
        separately.
    method : str
        The estimator. By default the formula's terms decide. ``"sdols"``, smooth DOLS, is the one
        whose tests hold best on real panels.
    pooling : {"pooled", "weighted", "mean_group"}, optional
        One slope for all units, the default; the same, weighting each unit by its inverse
        long-run variance; or the mean of the units' own slopes.
    cov : str, optional
        ``"cluster"``, ``"jackknife"``, ``"robust"``, ``"sandwich"``, ``"standard"``, ``"iid"``,
        ``"hetero"``, ``"driscoll_kraay"``, ``"nonparametric"``, or a paper's own such as
        ``"model"``, where the method offers it. Our ``"robust"`` is the jackknife over units plus a
        term for common shocks. White's errors, which other programs call robust, are ``"hetero"``.
    kernel : {"bartlett", "parzen", "quadratic_spectral", "truncated"}, optional
    bandwidth : float or {"andrews", "newey_west"}, optional
        Lag j has the weight ``kernel(j / bandwidth)``, so L Bartlett lags are ``L + 1``. The rules
        first scale each series to unit variance, unless ``"_unscaled"`` is added to their name.
    prewhiten : bool or {"ar", "spc"}, optional
        By a least-squares AR(1), or as in Sul, Phillips and Choi (2005).
    entity, time, freq : optional
        As in `as_panel`, for data that do not record them.
    context : dict, optional
        Weights matrices, constants and functions that the formula names.
    cluster : str or list of two, optional
        The group for ``cov="cluster"``; by default the unit. Two, as in ``["entity", "time"]``,
        cluster both ways.
    small_sample : bool, optional
        Whether the covariance has a degrees-of-freedom factor. By default it does, except for
        the long-run covariances of FM estimators.
    average : {"mean", "robust"}, optional
        How a mean group averages its units. A robust mean gives outlying ones little weight.
    weights : str, optional
        A variable or an expression that gives each observation its analytic weight. The fit is then
        weighted least squares, effects included. Observations of weight zero are left out.
    split : str, optional
        A variable that groups the units or the periods. Each group is fitted on its own rows, and
        is a slice of a batch dim of that name.
    subset : str, optional
        A condition, such as ``"year >= 1990"``. The fit sees no other rows, not even through lags.
        It may use ``and``, ``or``, ``not``, ``~(...)`` and ``in [...]``. A date in quotes is its
        whole span, so ``"time <= '1995'"`` includes December.
    **own
        Options of one estimator. They are listed below, with the methods.

    Returns
    -------
    Result

    References
    ----------
    - DOLS: Mark and Sul (2003), Oxford Bulletin of Economics and Statistics 65, 655-680.
    - FM-OLS and modified OLS: de Jong and Wagner (2018), SFB 823 discussion paper.
    - Spatial 2SLS and D2SLS: Mutl and Sögner (2019), Econometric Reviews 38, 597-635.
    - CCE: Pesaran (2006), Econometrica 74, 967-1012.
    - CS-DL: Chudik, Mohaddes, Pesaran and Raissi (2016), Advances in Econometrics 36, 85-135.
    - Mean groups: Pesaran and Smith (1995), Journal of Econometrics 68, 79-113.
    - PMG: Pesaran, Shin and Smith (1999), Journal of the American Statistical Association 94,
      621-634.
    - Pooled Bewley: Chudik, Pesaran and Smith (2023), Econometrics and Statistics.
    - AMG: Eberhardt and Teal (2010), Oxford Economics Discussion Paper 515.
    - FM with factors: Bai and Kao (2006), in Baltagi (ed.), Panel Data Econometrics, 3-30.
    - Global trends: Bai, Kao and Ng (2009), Journal of Econometrics 149, 82-99.
    - Interactive effects: Bai (2009), Econometrica 77, 1229-1279.
    - Principal components: Kapetanios, Pesaran and Yamagata (2011), Journal of Econometrics 160,
      326-348.
    - Quantiles: Machado and Santos Silva (2019), Journal of Econometrics 213, 145-173.
    - Smooth DOLS and dynamic GLS are xpanel's own, and rest on the manual's simulations.

    Examples
    --------
    >>> import xpanel as xp
    >>> states = xp.datasets.load("produc")
    >>> result = xp.fit("log(gsp) ~ log(emp) | entity + time", states, method="sdols")
    >>> round(result.params.item(), 3)
    0.902
    """
    record = fit_record(
        formula,
        data,
        method=method,
        pooling=pooling,
        cov=cov,
        kernel=kernel,
        bandwidth=bandwidth,
        prewhiten=prewhiten,
        entity=entity,
        time=time,
        freq=freq,
        context=context,
        cluster=cluster,
        small_sample=small_sample,
        average=average,
        weights=weights,
        split=split,
        subset=subset,
        **own,
    )
    return Result(record)


def rolling(formula: Any, data: Any, window: int | None = None, **options: Any) -> Result:
    """Fit a model on each of a run of windows, to see whether its estimates drift.

    Parameters
    ----------
    formula, data
        As in `fit`.
    window : int, optional
        The number of periods in each. By default the windows are recursive: all start in the
        first period, and the shortest has 20 periods, or just over half of them if that is fewer.
    **options
        As in `fit`. A formula that names no estimator is fitted by smooth DOLS, since the bias of
        others grows as the window shortens, which looks like instability.

    Returns
    -------
    Result
        With a batch dim ``window``, labelled by each window's last period. A window sees no data
        outside it, so lags cost it periods. ``result.plot.stability()`` draws the path.

    Examples
    --------
    >>> import xpanel as xp
    >>> states = xp.datasets.load("produc")
    >>> path = xp.rolling("log(gsp) ~ log(emp) | entity + time", states, window=12)
    >>> path.params.window.values.tolist()
    [1981, 1982, 1983, 1984, 1985, 1986]
    """
    return Result(rolling_record(formula, data, window, options))


def _list_the_methods() -> None:
    """Add the routing table, and the options that its estimators declare, to ``help(xp.fit)``."""
    lines = ["", "Notes", "-----", "The methods:", ""]
    for method in dict.fromkeys(estimator.name for estimator in ESTIMATORS):
        titles = dict.fromkeys(
            estimator.title for estimator in ESTIMATORS if estimator.name == method
        )
        lines.append(f'- ``"{method}"``: {" or ".join(titles)}')
    lines += ["", "Their own options:", ""]
    for name, option in own_options().items():
        text = f"- ``{name}`` ({', '.join(methods_with(name))}): {option.help}"
        lines += textwrap.wrap(text, 96, subsequent_indent="  ")
    fit.__doc__ = "\n".join([inspect.cleandoc(fit.__doc__ or ""), *lines])

    signature = inspect.signature(fit)
    shared = list(signature.parameters.values())[:-1]
    keyword = inspect.Parameter.KEYWORD_ONLY
    own = [inspect.Parameter(name, keyword, default=None) for name in own_options()]
    fit.__signature__ = signature.replace(parameters=[*shared, *own])  # type: ignore[attr-defined]


_list_the_methods()
