r"""Error-correction estimators of the long run :math:`\theta`, for formulas with ``ardl(p, q)``.

.. math:: \Delta y_t = \phi (y_{t-1} - \theta' x_t) + \sum_{j=1}^{p-1} \lambda_j \Delta y_{t-j}
    + \sum_{j=0}^{q-1} \delta_j' \Delta x_{t-j} + \text{unit terms} + e_t

With each unit's short-run columns projected out, x, the lagged y and its difference are called X, l
and d. The estimators need only their cross-products.
"""
