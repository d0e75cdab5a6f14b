"""Constants that were tuned by simulation, taken from a rule of thumb, or chosen by judgement.

Each says what it governs and where it comes from: a paper, or the script in ``examples/`` that
gave it. Limits on memory, rounding tolerances and a paper's own algebra stay beside their code.
"""

# -------------------- Orders of integration


# -------------------- Covariances and clusters

# Below this many clusters, normal p-values are noted as too small. A common rule of thumb.
FEW_CLUSTERS = 30

# The cap on the residuals' AR(1) coefficient in the common-shock term of cov="robust", which keeps
# the discounted sums finite. By judgement; examples/calibration/real_panels.py measures the result.
MAX_AR1_OF_COMMON_SHOCKS = 0.99


# -------------------- Least squares, weights and mean groups


# -------------------- Cointegration and spatial estimators


# -------------------- Factor, error-correction and break estimators


# -------------------- Look-alike panels and bootstraps

# The pooled AR(1) coefficient of random walks falls short of one by 3 / (T + 1) once each unit's
# constant is removed, and by about 4.5 / (T + 1) more for each further term of a unit's own. An
# upper bound adds 13 / (T sqrt(N)) for sampling error. The last two are by judgement.
WALK_BIAS_OF_CONSTANT = 3.0
WALK_BIAS_OF_FURTHER_TERM = 4.5
WALK_AR1_MARGIN = 13


# -------------------- Diagnostic tests


# -------------------- Advice on a fit, and the choice of a model


# The end.
