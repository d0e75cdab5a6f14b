"""The recursive wild bootstrap of an error-correction fit.

Each period gets one sign, which all units share, so that their correlation is kept. It multiplies
the residuals and the regressors' differences about each unit's drift. The recursion runs on the
departures from the real data, which keeps every other term of the equation as it was.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError
from xpanel.estimators.core.integrated import looks_stationary
from xpanel.formula.design import Design, build_design
from xpanel.formula.identity import identity, lag_places, source_of
from xpanel.panel.stored import StoredPanel
from xpanel.resampling.lookalike import Walk
from xpanel.resampling.var import Streams
from xpanel.transforms.series import difference, over_time, shift


class WildDraws:
    """`dynamics` are each unit's coefficients under `labels`, and `theta` the long run by term."""

    def __init__(
        self,
        design: Design,
        theta: dict[str, float],
        labels: Sequence[str],
        dynamics: Array,
        residuals: Array,
    ) -> None:
        self.design, self.theta, self.labels = design, theta, labels
        self.dynamics, self.residuals = np.nan_to_num(dynamics)[..., None], residuals
        # Averages are held fixed, and with them the regressors. So is one that is no walk.
        bases = {} if design.spec.csa else design.meaning.bases
        walks = (
            name for name, base in bases.items() if not looks_stationary(design, base.level)[0]
        )
        self.walks = {code: Walk(design, design.level(code)) for code in map(source_of, walks)}

    def draw(self, streams: Streams) -> StoredPanel:
        design, coefficients = self.design, self.dynamics
        signs = np.stack([stream.choice([-1.0, 1.0], (1, design.shape[2])) for stream in streams])
        paths = {
            code: walk.level + np.nancumsum((signs - 1) * walk.changes, axis=2)
            for code, walk in self.walks.items()
        }
        shocks = (signs - 1) * np.nan_to_num(self.residuals)
        target = np.zeros(shocks.shape)  # the departure of theta'x
        for label, moved in self._departures(len(streams), paths).items():
            target += self.theta.get(label, 0.0) * np.nan_to_num(moved)
            for lag, at in lag_places(self.labels, label).items():
                shocks += coefficients[:, :, at] * np.nan_to_num(shift(difference(moved), lag))
            if label in self.labels:
                shocks += coefficients[:, :, self.labels.index(label)] * np.nan_to_num(moved)

        # A spell starts as far from the long run as it really did.
        y, in_sample = target.copy(), ~np.isnan(self.residuals)
        phi, own = coefficients[:, :, 0, 0], lag_places(self.labels, design.spec.response.label)
        for t in np.flatnonzero(in_sample.any(axis=(0, 1))):
            change = phi * (y[..., t - 1] - target[..., t]) + shocks[..., t]
            for lag, at in own.items():
                change += coefficients[:, :, at, 0] * (y[..., t - lag] - y[..., t - lag - 1])
            y[..., t] = np.where(in_sample[..., t], y[..., t - 1] + change, y[..., t])
        return self._panel(len(streams), paths | {design.spec.response.code: design.response + y})

    def _departures(self, n_draws: int, paths: dict[str, Array]) -> dict[str, Array]:
        design = self.design
        if not paths:
            return {}
        try:
            drawn = build_design(
                design.spec, self._panel(n_draws, paths), design.evaluator.context, design.state
            )
        except PanelError as error:
            raise PanelError(
                f"New paths of the regressors are drawn, and on them {error}"
            ) from None
        return {
            real.label: over_time(new.values - real.values, design.layout)
            for real, new in zip(design.regressors, drawn.regressors, strict=True)
        }

    def _panel(self, n_draws: int, paths: dict[str, Array]) -> StoredPanel:
        panel = self.design.evaluator.panel
        assert isinstance(panel, StoredPanel)
        return panel.repeated(n_draws, {identity(code): path for code, path in paths.items()})
