"""2SLS and its tests, against regressions with every dummy written out, and against fixest."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import orth

import xpanel as xp

from oracle import differences, dummies, spatial_lag
from panels import SHAPES, long_panel, random_weights

pytestmark = pytest.mark.filterwarnings("ignore:weak_instruments")

MODEL = "y ~ s | entity + time | e ~ z1 + z2"
KEYS = {"entity": "i", "time": "t"}


def panel(shape="balanced", strength=1.0, seed=0):
    frame = long_panel(shape, n=25, periods=20, seed=seed)
    z1, z2, z3, v, u, w = np.random.default_rng(100 + seed).normal(size=(6, len(frame)))
    e = strength * (z1 + 0.5 * z2) + 0.3 * frame.s + v + 0.2 * frame.oil
    f = z2 - z3 + 0.5 * v + w
    y = 2 * e - frame.s + (0.7 * v + u) * (1 + 0.5 * np.abs(z1)) + frame["size"] + frame.oil
    return frame.assign(z1=z1, z2=z2, z3=z3, e=e, f=f, y=y + 0 * frame.y, w=0.5 + w**2)


class WrittenOut:
    """The textbook formulas, on columns less their least-squares fit on the dummies."""

    def __init__(self, frame, exogenous, endogenous, instruments, more=(), weights=None):
        frame = frame.assign(**{f"more{at}": column for at, column in enumerate(more)})
        frame = frame.dropna().reset_index(drop=True)
        root = np.sqrt(frame[[weights]].to_numpy()) if weights else np.ones((len(frame), 1))
        nuisance = [dummies(frame, ["i"]), dummies(frame, ["t"])]
        nuisance += [dummies(frame, ["i"], frame[f"more{at}"]) for at in range(len(more))]
        basis = orth(np.hstack(nuisance) * root, 1e-10)

        def net(names):
            values = frame[names].to_numpy(float) * root
            return values - basis @ (basis.T @ values)

        self.y, self.E = net(["y"])[:, 0], net(endogenous)
        self.X, self.Z = net(exogenous + endogenous), net(exogenous + instruments)
        self.n, self.rank, self.L = len(frame), basis.shape[1], len(instruments)
        self.units = dummies(frame, ["i"])
        self.H = self.Z @ np.linalg.lstsq(self.Z, self.X, rcond=None)[0]
        self.b = np.linalg.lstsq(self.H, self.y, rcond=None)[0]
        self.u = self.y - self.X @ self.b

    def cov(self, X, u, kind):
        bread, (n, k) = np.linalg.inv(X.T @ X), X.shape
        if kind == "iid":
            return bread * (u @ u) / (n - self.rank - k)
        scores, G = X * u[:, None], self.units.shape[1]
        if kind == "hetero":
            return bread @ scores.T @ scores @ bread * n / (n - self.rank - k)
        sums = self.units.T @ scores
        return bread @ sums.T @ sums @ bread * G / (G - 1) * (n - 1) / (n - k)

    def F(self, y, X, q, kind):
        b = np.linalg.lstsq(X, y, rcond=None)[0]
        return b[-q:] @ np.linalg.solve(self.cov(X, y - X @ b, kind)[-q:, -q:], b[-q:]) / q

    def hansen(self, kind):
        """The minimised criterion of efficient two-step GMM."""
        moments = self.Z * self.u[:, None]
        moments = self.units.T @ moments if kind == "cluster" else moments
        W, A, c = np.linalg.inv(moments.T @ moments), self.Z.T @ self.X, self.Z.T @ self.y
        g = c - A @ np.linalg.solve(A.T @ W @ A, A.T @ W @ c)
        return g @ W @ g


@pytest.mark.filterwarnings("ignore:changing_weights")
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", ["iid", "hetero", "cluster"])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("endogenous", [["e"], ["e", "f"]], ids="+".join)
def test_estimates_and_tests_equal_the_written_out_ones(shape, kind, weights, endogenous):
    frame = panel(shape)
    formula = f"y ~ s | entity + time | {' + '.join(endogenous)} ~ z1 + z2 + z3"
    result = xp.fit(formula, frame, cov=kind, weights=weights, **KEYS)
    slow = WrittenOut(frame, ["s"], endogenous, ["z1", "z2", "z3"], weights=weights)

    assert_allclose(result.params, slow.b, rtol=1e-9)
    assert_allclose(result.cov, slow.cov(slow.H, slow.u, kind), rtol=1e-8)
    stage, glance = result.first_stage, result.glance().iloc[0]
    first = np.linalg.lstsq(slow.Z, slow.E, rcond=None)[0]
    assert stage["instrument"].values.tolist() == ["s", "z1", "z2", "z3"]
    assert_allclose(stage["estimate"], first.T, rtol=1e-8)
    for name, cov in (("unconditional_F", "iid"), ("unconditional_wald", kind)):
        assert_allclose(stage[name], [slow.F(e, slow.Z, 3, cov) for e in slow.E.T], rtol=1e-8)

    for place in range(1, slow.X.shape[1]):
        others, fitted = (np.delete(each, place, axis=1) for each in (slow.X, slow.H))
        rest = slow.X[:, place] - others @ np.linalg.lstsq(fitted, slow.X[:, place], rcond=None)[0]
        conditional = slow.F(rest, slow.Z, 3, kind) * 3 / (3 - len(endogenous) + 1)
        assert_allclose(stage["wald"][place - 1], conditional, rtol=1e-8)

    explained = slow.Z @ np.linalg.lstsq(slow.Z, slow.u, rcond=None)[0]
    assert_allclose(glance["sargan"], slow.n * (explained @ explained) / (slow.u @ slow.u))
    controlled, K = np.hstack([slow.X, slow.E - slow.Z @ first]), len(endogenous)
    assert_allclose(glance["wu_hausman"], slow.F(slow.y, controlled, K, "iid"))
    if kind != "iid":
        assert_allclose(glance["hansen"], slow.hansen(kind))
        assert_allclose(glance["hansen_pvalue"], stats.chi2.sf(slow.hansen(kind), 3 - K))
        assert_allclose(glance["wu_hausman_robust"], slow.F(slow.y, controlled, K, kind))


@pytest.mark.parametrize("kind", ["iid", "hetero", "cluster"])
@pytest.mark.parametrize("instruments", [["z1"], ["z1", "z2", "z3"]], ids="+".join)
@pytest.mark.parametrize(("strength", "seed"), [(1, 0), (0.1, 0), (0.05, 1), (0.05, 2), (0, 3)])
def test_the_anderson_rubin_set_holds_the_values_that_its_test_accepts(
    kind, instruments, strength, seed
):
    frame = panel("gaps", strength, seed)
    result = xp.fit(f"y ~ s + [e ~ {' + '.join(instruments)}] | i + t", frame, cov=kind, **KEYS)
    slow, pieces = WrittenOut(frame, ["s"], ["e"], instruments), result.first_stage.anderson_rubin
    df = 24 if kind == "cluster" else slow.n - slow.rank - slow.Z.shape[1]
    limit = stats.f.ppf(0.95, slow.L, df)

    def statistic(b):
        return slow.F(slow.y - b * slow.E[:, 0], slow.Z, slow.L, kind)

    for end in pieces.values[np.isfinite(pieces.values)]:
        assert statistic(end) == pytest.approx(limit, rel=1e-7)
    for b in 2 + np.sinh(np.linspace(-8, 8, 81)):
        assert any(low <= b <= high for low, high in pieces.values) == (statistic(b) <= limit)


def test_instruments_that_contradict_each_other_leave_the_set_empty():
    frame = panel()
    result = xp.fit(MODEL, frame.assign(y=frame.y + 3 * frame.z2), **KEYS)
    assert result.first_stage["anderson_rubin"].values.tolist() == [[np.inf, -np.inf]]
    assert "empty" in result.summary(verbose=True)


def test_weak_instruments_warn_and_the_summary_gives_the_interval():
    with pytest.warns(xp.PanelWarning, match="weak_instruments"):
        weak = xp.fit(MODEL, panel(strength=0.05), **KEYS)
    strong = xp.fit(MODEL, panel(), **KEYS)
    assert "Anderson-Rubin 95%" in weak.summary()
    assert "Anderson-Rubin" not in strong.summary()
    assert [note.code for note in strong.notes] == ["few_clusters"]


def test_both_spellings_route_to_2sls_clustered_by_unit():
    frame = panel("ragged")
    bar = xp.fit(MODEL, frame, **KEYS)
    bracket = xp.fit("y ~ s + [e ~ z1 + z2] | entity + time", frame, **KEYS)
    assert bar.glance()[["method", "cov"]].values.tolist() == [["2sls", "cluster"]]
    pd.testing.assert_frame_equal(bar.tidy(), bracket.tidy())
    xr.testing.assert_identical(pickle.loads(pickle.dumps(bar)).first_stage, bar.first_stage)


def test_dynamic_2sls_has_each_units_leads_and_lags_in_both_stages():
    frame = panel()
    frame = frame.assign(e=frame.e + 5 * frame.x, z1=frame.x + 0.1 * frame.z1)
    result = xp.fit("y ~ leads_lags(1) | entity + time | e ~ z1 + z2", frame, **KEYS)
    slow = WrittenOut(frame, [], ["e"], ["z1", "z2"], differences(frame, "e", 1, 1))
    assert result.method == "d2sls"
    assert_allclose(result.params, slow.b, rtol=1e-9)
    assert_allclose(result.cov, slow.cov(slow.H, slow.u, "cluster"), rtol=1e-8)
    assert_allclose(result.first_stage["F"], slow.F(slow.E[:, 0], slow.Z, 2, "iid"))


def test_a_spatial_lag_is_instrumented_by_the_lags_of_all_that_is_exogenous():
    frame = panel()
    W = random_weights(sorted(set(frame.i)))
    result = xp.fit("y ~ s + [e ~ z1] + spatial(W) | i + t", frame, context={"W": W}, **KEYS)
    lagged = frame.assign(**{f"W{n}": spatial_lag(frame, frame[n], W) for n in ("y", "s", "z1")})
    slow = WrittenOut(lagged, ["s"], ["e", "Wy"], ["z1", "Ws", "Wz1"])
    assert_allclose(result.params, slow.b, rtol=1e-9)
    assert_allclose(result.glance()["hansen"], slow.hansen("cluster"))
    assert result.first_stage["term"].values.tolist() == ["e", "spatial(W)"]


COVARIANCES = ["cluster", "robust", "jackknife", "iid", "hetero", "driscoll_kraay", "sandwich"]


@pytest.mark.parametrize("cov", [*COVARIANCES, "standard"])
def test_a_regressor_that_is_its_own_instrument_gives_least_squares(cov):
    frame = panel("ragged")
    with pytest.warns(xp.PanelWarning, match="instruments_itself"):
        iv = xp.fit("y ~ s | i + t | e ~ copy", frame.assign(copy=3 * frame.e), cov=cov, **KEYS)
    ols = xp.fit("y ~ s + e | i + t", frame, method="ols", cov=cov, **KEYS)
    pd.testing.assert_frame_equal(iv.tidy(), ols.tidy(), rtol=1e-7)
    assert np.isnan(iv.glance()["wu_hausman"].item())


@pytest.mark.parametrize("cov", ["cluster", "driscoll_kraay", "robust"])
def test_batches_and_chunks_change_nothing(cov):
    pytest.importorskip("dask")
    slices = [xp.as_panel(panel("gaps", strength), "i", "t") for strength in (1, 0.05)]
    batch = xr.concat(slices, pd.Index(["a", "b"], name="case"), data_vars=["y", "e"])
    together = xp.fit(MODEL, batch, cov=cov)
    for label, data in zip("ab", slices, strict=True):
        alone, chunked = xp.fit(MODEL, data, cov=cov), xp.fit(MODEL, data.chunk(i=9), cov=cov)
        own = together.first_stage.sel(case=label, drop=True).dropna("piece")
        xr.testing.assert_allclose(own, alone.first_stage)
        xr.testing.assert_allclose(chunked.first_stage, alone.first_stage)
        pd.testing.assert_frame_equal(chunked.glance(), alone.glance())
        assert_allclose(together.std_errors.sel(case=label), alone.std_errors)


@given(st.randoms(use_true_random=False), st.integers(-6, 6), st.integers(-6, 6))
def test_order_labels_and_units_of_measure_change_nothing(random, of_e, of_z):
    frame = panel("gaps", 0.15)
    other = frame.sample(frac=1, random_state=random.randrange(99))
    other = other.assign(i=other.i.str[::-1], e=other.e * 10.0**of_e, z1=other.z1 * 10.0**of_z + 1)
    first, second = xp.fit(MODEL, frame, **KEYS), xp.fit(MODEL, other, **KEYS)
    assert_allclose(second.tstats, first.tstats, rtol=1e-6)
    tests = ["sargan", "hansen", "wu_hausman", "wu_hausman_robust"]
    assert_allclose(second.glance()[tests], first.glance()[tests], rtol=1e-6)
    sets = second.first_stage["anderson_rubin"] * 10.0**of_e
    assert_allclose(sets, first.first_stage["anderson_rubin"], rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ s | i | e + f ~ z1", r"too few instruments: 2 .*\(e, f\) but 1 instrument \(z1\)"),
        ("y ~ s | i | e ~ size", "too few instruments for e: .* size cannot identify"),
        ("y ~ s | i | e + f ~ z1 + I(2 * z1)", "too few instruments for e, f"),
        ("y ~ s + csa() | i | e ~ z1", "No estimator combines"),
    ],
)
def test_a_model_that_is_not_identified_names_its_terms(formula, words):
    with pytest.raises(xp.XPanelError, match=words):
        xp.fit(formula, panel(), **KEYS)


def test_an_instrument_that_adds_nothing_is_named_and_not_counted():
    with pytest.warns(xp.PanelWarning, match="redundant_instrument: size"):
        result = xp.fit("y ~ s | i + t | e ~ z1 + size + z2", panel(), **KEYS)
    pd.testing.assert_frame_equal(result.glance(), xp.fit(MODEL, panel(), **KEYS).glance())
    assert result.first_stage["estimate"].sel(instrument="size").isnull().all()


def test_instruments_whose_strength_cannot_be_judged_are_warned_of():
    frame = panel()
    with pytest.warns(xp.PanelWarning, match=r"too_many_instruments: With 4 .* 3 clusters"):
        result = xp.fit("y ~ 1 | i + t | e ~ z1 + z2 + z3 + s", frame, cluster="g", **KEYS)
    assert np.isnan(result.glance()[["hansen", "first_stage_wald"]]).all(axis=None)

    law = 1.0 * ((frame.i == "u03") & (frame.t > 1990))
    with pytest.warns(xp.PanelWarning, match=r"decisive_unit: .*'u03'"):
        xp.fit("y ~ s | i + t | e ~ law", frame.assign(law=law, e=frame.e + 3 * law), **KEYS)


def test_errors_that_ignore_serial_correlation_get_a_caution(produc):
    formula = "log(gsp) ~ log(pc) | entity + time | log(emp) ~ unemp"
    for cov in ("iid", "hetero", "driscoll_kraay"):
        assert [note.code for note in xp.fit(formula, produc, cov=cov).notes] == [
            "serial_correlation"
        ]
    assert xp.fit(formula, produc).notes == []


def test_what_would_ignore_the_instruments_refuses_them():
    data = xp.as_panel(panel(), "i", "t")
    for function in (xp.slope_test, xp.coint_test, xp.break_test, xp.granger_test, xp.diagnose):
        with pytest.raises(xp.FormulaError):
            function(MODEL, data)
    with pytest.raises(xp.XPanelError, match="method='2sls'"):
        xp.fit(MODEL, data, method="ols")
    result = xp.fit(MODEL, data)
    for method in (result.check, result.trial, result.bootstrap):
        with pytest.raises(xp.XPanelError, match="2sls"):
            method()


def test_a_table_names_the_instruments():
    text = str(xp.compare([xp.fit(MODEL, panel(), **KEYS)], stats=["nobs", "hansen_pvalue"]))
    assert "z1, z2" in text
    assert "Hansen's J, p-value" in text


@pytest.mark.filterwarnings("ignore:dropped_units")
@pytest.mark.parametrize("name", ["produc", "pwt_unbalanced"])
def test_fixest(name, reference, read):
    source = reference("workhorses")["panels"][name]
    frame = read(source["file"])
    frame = frame.assign(**{key: frame.eval(code) for key, code in source["columns"].items()})
    formula = "y ~ x2 | entity + time | x1 ~ z1 + z2"
    keys = {"entity": source["unit"], "time": source["time"]}
    for case, cov in (("iv", "iid"), ("iv_cluster", "cluster")):
        theirs, ours = source["cases"][case], xp.fit(formula, frame, cov=cov, **keys)
        glance, n = ours.glance().iloc[0], theirs["nobs"]

        def factor(k, cov=cov, n=n, n_periods=glance["n_periods"]):
            """With clusters fixest also counts the time effects among the k coefficients."""
            return (n - k) / (n - k - n_periods) if cov == "cluster" else 1

        assert ours.nobs == n
        assert_allclose(ours.params, [theirs["coef"][t] for t in ("x2", "fit_x1")], rtol=1e-7)
        errors = [theirs["se"][term] for term in ("x2", "fit_x1")]
        assert_allclose(ours.std_errors * np.sqrt(factor(2)), errors, rtol=1e-7)
        assert_allclose(ours.first_stage["wald"] / factor(3), theirs["first_stage_wald"], rtol=1e-7)
        assert_allclose(ours.first_stage["F"], source["cases"]["iv"]["first_stage_f"], rtol=1e-7)
        assert_allclose(glance["sargan"], theirs["sargan"], rtol=1e-6)
        assert_allclose(glance["wu_hausman"], theirs["wu_hausman"], rtol=1e-7)
