"""Fitting a result's model again, on the inputs that it keeps."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xpanel.errors import XPanelError
from xpanel.fit.batches import fit_slices
from xpanel.fit.routes import choose_route
from xpanel.methods.core.contract import Options
from xpanel.panel.stored import Input, StoredPanel
from xpanel.results.record import Record


def stored_panel(
    record: Record,
    n_draws: int | None = None,
    inputs: Mapping[str, Input] | None = None,
    presets: Mapping[str, Any] | None = None,
) -> StoredPanel:
    """The panel of a fit; or a batch of `n_draws` others, with some of its contents replaced."""
    layout = record.layout
    layout = layout if n_draws is None else replace(layout, batch={"draw": pd.RangeIndex(n_draws)})
    presets = {**record.weights, **(presets or {})}  # type: ignore[dict-item]
    slices = np.arange(layout.n_slices)
    return StoredPanel(
        xr.Dataset(),
        layout,
        slices,
        record.chunked,
        inputs=inputs or record.inputs,
        presets=presets,
    )


def remembered(record: Record, context: Mapping[str, Any] | None) -> dict[str, Any]:
    state = next(said["state"] for said in record.slices if "state" in said)
    return {**state.get("constants", {}), **(context or {})}


def calibrate(record: Record, context: Mapping[str, Any] | None) -> Record:
    """The same model by dynamic GLS."""
    spec = record.spec
    if (
        record.method == "dgls"
        or record.options["pooling"] == "mean_group"
        or spec.csa
        or spec.factors
    ):
        raise XPanelError(
            "Only a pooled OLS, FM-OLS, DOLS or spatial fit can be set against the calibrated "
            "estimator. For mean-group and CCE fits see result.bootstrap()."
        )
    route, options = choose_route(spec, "dgls"), Options(cov="calibrated")
    try:
        return fit_slices(spec, stored_panel(record), remembered(record, context), route, options)
    except XPanelError as error:
        raise type(error)(f"This needs the model's dynamic GLS fit, which fails: {error}") from None
