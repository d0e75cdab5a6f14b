"""How estimators did over the replications of a simulation: bias, RMSE, size and power."""

from __future__ import annotations

import xarray as xr


def performance(
    estimate: xr.DataArray,
    margin: xr.DataArray,
    truth: xr.DataArray,
    false: xr.DataArray | None = None,
) -> xr.Dataset:
    """Summarise estimates over their dim ``replication``.

    Parameters
    ----------
    estimate : DataArray
        NaN where a fit failed.
    margin : DataArray
        Half the length of each confidence interval. A test rejects any value further off than that.
    truth, false : DataArray
        The values at which the size and the power are taken.

    Returns
    -------
    Dataset
        ``bias``, ``rmse``, ``size``, ``power`` and the intervals' median ``length``, each with its
        simulation error (``bias_se``, ...); the estimates' ``sd``; and how many fits ``failed``.
    """
    known = estimate.notnull()
    n = known.sum("replication")
    n = n.where(n > 1)

    def mean_and_error(values: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
        mean = values.where(known).sum("replication") / n
        squares = ((values - mean) ** 2).where(known).sum("replication")
        return mean, (squares / (n * (n - 1))) ** 0.5

    table = xr.Dataset()
    table["bias"], table["bias_se"] = mean_and_error(estimate - truth)
    mse, mse_error = mean_and_error((estimate - truth) ** 2)
    table["rmse"] = mse**0.5
    table["rmse_se"] = mse_error / (2 * mse**0.5)  # by the delta method
    table["size"], table["size_se"] = mean_and_error(abs(estimate - truth) > margin)
    if false is not None:
        table["power"], table["power_se"] = mean_and_error(abs(estimate - false) > margin)
    table["sd"] = table["bias_se"] * n**0.5

    lengths = 2 * margin.where(n > 1, 0)
    table["length"] = lengths.median("replication").where(n > 1)
    # The order statistics one binomial standard deviation to either side of the median.
    reach = min(0.5, 0.5 / estimate.sizes["replication"] ** 0.5)
    ends = lengths.quantile([0.5 - reach, 0.5 + reach], "replication")
    table["length_se"] = (ends.diff("quantile").squeeze("quantile", drop=True) / 2).where(n > 1)
    table["failed"] = (~known.any("term")).sum("replication")
    return table
