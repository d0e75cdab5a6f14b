from functools import partial

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xpanel as xp
from xpanel import simulate

DESIGNS = [getattr(simulate, name) for name in set(simulate.__all__) - {"monte_carlo", "like"}]
DESIGNS.sort(key=lambda design: design.__name__)


@pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")
@pytest.mark.parametrize("design", DESIGNS)
def test_a_replication_depends_only_on_the_seed_and_its_number(design):
    data = design(replications=range(98, 102), seed=3)
    later = design(replications=range(100, 101), seed=3)
    xr.testing.assert_allclose(data.sel(replication=[100]), later, rtol=1e-12)
    assert not np.allclose(later.y, design(replications=range(100, 101), seed=4).y)
    result = xp.fit(data.attrs["formula"], data)
    assert (abs(result.params - data["truth"]) < 6 * result.std_errors).all()


def test_the_runner_summarises_what_a_single_fit_gives(capsys):
    design = partial(simulate.spatial_polynomial, 12, 40)
    found = simulate.monte_carlo(design, replications=300, false_null={"x": 0.95}).squeeze()
    data = design(replications=300)
    result = xp.fit(data.attrs["formula"], data)
    errors = (result.params - data["truth"]).values

    assert_allclose(found["bias"], errors.mean(axis=0), rtol=1e-8)
    assert_allclose(found["bias_se"], errors.std(axis=0, ddof=1) / np.sqrt(300), rtol=1e-8)
    assert_allclose(found["rmse"], np.sqrt((errors**2).mean(axis=0)), rtol=1e-8)
    assert_allclose(found["size"], (abs(errors) > 1.959964 * result.std_errors).mean("replication"))
    assert found["power"].sel(term="x") == (result.wald("x = 0.95").pvalue < 0.05).mean()
    assert not capsys.readouterr().err  # no progress bar in redirected output


def test_the_headline_model_has_about_its_nominal_size():
    found = simulate.monte_carlo(simulate.spatial_polynomial, replications=1000, progress=False)
    assert ((found["size"] >= 0.03) & (found["size"] <= 0.075)).all()


def test_bad_arguments():
    with pytest.raises(xp.XPanelError, match="limit is 200,000,000"):
        simulate.dejong_wagner(1000, 1000, replications=1000)
    with pytest.raises(xp.XPanelError, match="Did you mean 'x'"):
        simulate.monte_carlo(simulate.bai_kao, false_null={"X": 1})
