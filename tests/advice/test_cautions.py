"""Cautions, the second opinion and the check: whom they apply to, and what they hold."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import xpanel as xp
from xpanel.estimators import registry

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")

FORMULA = "log(gsp) ~ log(emp) | entity"


def cautions(result):
    return [note for note in result.notes if note.severity == "caution"]


@pytest.mark.parametrize(
    ("formula", "method", "codes"),
    [
        (FORMULA, "ols", ["persistent_errors", "shared_trend"]),
        (f"{FORMULA} + time", "fmols", ["persistent_errors"]),
        (f"{FORMULA} + time", "sdols", ["short_wide_panel"]),
        (f"{FORMULA} + time", "dgls", []),
        ("log(gsp) ~ log(emp) + csa() + ardl(1, 1)", "auto", ["slow_adjustment"]),
    ],
)
def test_each_kind_of_fit_has_its_own_cautions(produc, formula, method, codes):
    assert [note.code for note in cautions(xp.fit(formula, produc, method=method))] == codes


def test_fits_with_different_autocorrelations_share_a_brief(produc):
    first, second = (cautions(xp.fit(f, produc))[0] for f in (FORMULA, "log(pc) ~ emp | entity"))
    assert first.values["autocorrelation"] != second.values["autocorrelation"]
    assert first.brief == second.brief


def test_a_batch_has_the_cautions_of_its_slices(produc):
    noise = np.exp(np.random.default_rng(0).normal(size=produc.gsp.shape))
    responses = [produc.gsp, produc.gsp * np.nan, produc.emp * produc.gsp.copy(data=noise)]
    data = produc.assign(gsp=xr.concat(responses, "k").assign_coords(k=["real", "empty", "sound"]))

    batch = xp.fit(FORMULA, data, method="ols")

    alone = cautions(xp.fit(FORMULA, produc, method="ols"))
    assert [(note.finding, note.slice) for note in cautions(batch)] == [
        (note.finding, {"k": "real"}) for note in alone
    ]
    assert (batch.notes[0].code, batch.notes[0].slice) == ("failed_slice", {"k": "empty"})


def test_an_estimator_that_declares_no_second_opinion_gets_none(produc, monkeypatch):
    undeclared = [replace(each, second_opinion=False) for each in registry.ESTIMATORS]
    monkeypatch.setattr(registry, "ESTIMATORS", undeclared)
    result = xp.fit(FORMULA, produc, method="ols")

    assert cautions(result) == []
    assert "in doubt" not in result.summary()
    for refused in (result.check, result.trial):
        with pytest.raises(xp.XPanelError, match="does not apply to method='ols'"):
            refused()


def test_a_printed_check_keeps_its_findings_and_drops_its_advice(produc):
    check = pickle.loads(pickle.dumps(xp.fit(FORMULA, produc, method="ols").check()))
    assert "Add time effects" in check.verdict
    assert "method='sdols'" in check.verdict
    printed = check.to_markdown()
    assert "should not be trusted" in printed
    assert "share a trend" in printed
    assert "Add time effects" not in printed
    assert "method=" not in printed
