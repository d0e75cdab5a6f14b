"""How estimators did over the replications of a simulation."""

from __future__ import annotations

import xarray as xr


def performance(
    estimate: xr.DataArray,
    margin: xr.DataArray,
    truth: xr.DataArray,
    false: xr.DataArray | None = None,
) -> xr.Dataset:
    """Figures with their simulation errors. A test rejects what is `margin` from the estimate."""
    known = estimate.notnull()
    n = known.sum("replication")
    n = n.where(n > 1)

    def mean(values: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
        average = values.where(known).sum("replication") / n
        squares = ((values - average) ** 2).where(known).sum("replication")
        return average, (squares / (n * (n - 1))) ** 0.5

    table = xr.Dataset()
    table["bias"], table["bias_se"] = mean(estimate - truth)
    squared, error = mean((estimate - truth) ** 2)
    table["rmse"], table["rmse_se"] = squared**0.5, error / (2 * squared**0.5)
    table["size"], table["size_se"] = mean(abs(estimate - truth) > margin)
    if false is not None:
        table["power"], table["power_se"] = mean(abs(estimate - false) > margin)
    table["sd"] = table["bias_se"] * n**0.5
    lengths = 2 * margin.where(n > 1, 0)
    table["length"] = lengths.median("replication").where(n > 1)
    # The order statistics one binomial standard deviation to either side of the median.
    reach = min(0.5, 0.5 / estimate.sizes["replication"] ** 0.5)
    ends = lengths.quantile([0.5 - reach, 0.5 + reach], "replication")
    table["length_se"] = (ends.diff("quantile").squeeze("quantile", drop=True) / 2).where(n > 1)
    table["failed"] = (~known.any("term")).sum("replication")
    return table
