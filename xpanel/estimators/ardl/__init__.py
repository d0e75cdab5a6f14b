r"""Error-correction estimators of the long run :math:`\theta`, for formulas with ``ardl(p, q)``.

.. math:: \Delta y_t = \phi (y_{t-1} - \theta' x_t) + \sum_{j=1}^{p-1} \lambda_j \Delta y_{t-j}
    + \sum_{j=0}^{q-1} \delta_j' \Delta x_{t-j} + \text{unit terms} + e_t

:math:`\phi` is the speed of adjustment. With each unit's short-run columns projected out, x, the
lagged y and its difference are called X, l and d, and :math:`g = l - X \theta` is the gap from the
long run. The equation is then :math:`d = \phi g + e`, and only the cross-products of (X, l, d) are
needed. The estimators differ in what all units share:

===================  ==============================================================
`mean_group.py`      nothing
`pmg.py`             theta, by maximum likelihood
`bewley.py`          theta, by two-stage least squares
`common_speed.py`    theta and phi; with the short run too in dynamic fixed effects
===================  ==============================================================

`equation.py` builds the columns and reduces each unit to its cross-products. `short_run.py` goes
from a long run to the rest of the estimate. `likelihood.py` and `pmg_jackknife.py` serve `pmg.py`.
"""
