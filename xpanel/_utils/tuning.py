"""Constants that were tuned by simulation, taken from a rule of thumb, or chosen by judgement.

Each says what it governs and where it comes from: a paper, or the script in ``examples/`` that
gave it. Limits on memory, rounding tolerances and a paper's own algebra stay beside their code.
"""

# -------------------- Orders of integration


# -------------------- Covariances and clusters


# -------------------- Least squares, weights and mean groups


# -------------------- Cointegration and spatial estimators


# -------------------- Factor, error-correction and break estimators


# -------------------- Look-alike panels and bootstraps


# -------------------- Diagnostic tests


# -------------------- Advice on a fit, and the choice of a model


# The end.
