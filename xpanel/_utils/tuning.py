"""Constants that were tuned by simulation, taken from a rule of thumb, or chosen by judgement.

Each says what it governs and where it comes from: a paper, or the script in ``examples/`` that
gave it. Limits on memory, rounding tolerances and a paper's own algebra stay beside their code.
"""

# -------------------- Orders of integration

# A regressor is a stored trend if it is at most cubic in time, but for one break. Its fourth
# differences then vanish except for the four that span the break, and some unit must have at least
# this many of them to tell. By judgement.
MIN_FOURTH_DIFFERENCES_OF_TREND = 7

# A regressor is a linear trend that was rounded, as decimal years are, if its steps differ by less
# than this share of a step, no unit strays from its line by this many times that difference, and
# some unit spans this many steps. By judgement.
ROUNDED_TREND_STEP_SPREAD = 0.15
ROUNDED_TREND_MAX_DEVIATION = 2
ROUNDED_TREND_MIN_SPAN = 12

# An effect with more levels in time than this has too many differences of its own to clear from
# the regressors' differences. By judgement.
MAX_REGIMES_CLEARED_FROM_DIFFERENCES = 24

# Text that mostly reads as numbers is refused as a categorical regressor if it has more levels than
# this; fewer may well be codes. By judgement.
MAX_NUMERIC_TEXT_LEVELS = 12


# -------------------- Covariances and clusters

# Below this many clusters, normal p-values are noted as too small. A common rule of thumb.
FEW_CLUSTERS = 30

# The cap on the residuals' AR(1) coefficient in the common-shock term of cov="robust", which keeps
# the discounted sums finite. By judgement; examples/calibration/real_panels.py measures the result.
MAX_AR1_OF_COMMON_SHOCKS = 0.99


# -------------------- Least squares, weights and mean groups


# -------------------- Cointegration and spatial estimators


# -------------------- Factor, error-correction and break estimators

# Below this many units, cross-section averages are noted as a poor stand-in for the factors. By
# judgement.
FEW_UNITS_FOR_AVERAGES = 10

# With a lagged response, the averages should have T to this power lags (Chudik and Pesaran 2015).
AVERAGE_LAGS_EXPONENT = 1 / 3

# Pooled CCE warns of a regressor that varies in fewer units than both this number and this share
# of all units. By judgement.
FEW_UNITS_WITH_A_SLOPE = 10
FEW_UNITS_WITH_A_SLOPE_SHARE = 0.5

# The most factors that a criterion may choose, unless the formula gives max=. By judgement.
DEFAULT_MAX_FACTORS = 5

# The Bartlett bandwidth of the fully modified estimators with factors. It weights five lags, and
# examples/replications/bai_kao.py sets the result beside Bai and Kao's (2006) tables.
FACTOR_FM_BANDWIDTH = 6.0

# The pooled mean group also starts from the few most likely of the units' own long runs, among at
# most so many units that adjust fastest. By judgement.
PMG_UNIT_STARTS = 3
PMG_CANDIDATE_STARTS = 200

# The level of the tests that count breaks, and that check their own power. By convention.
BREAK_TEST_LEVEL = 0.05

# With fewer units, their random signs have too few patterns to give a small p-value, and the break
# test uses only those of the periods. By judgement.
FEWEST_UNITS_FOR_SIGNS = 8

# The break test leaves in its residuals as much of the fitted break as chance could give: this
# multiple of the shift at the 95% point of the null distribution. By judgement;
# examples/calibration/breaks.py measures the result.
BREAK_LEFT_IN_RESIDUALS = 2


# -------------------- Look-alike panels and bootstraps

# The pooled AR(1) coefficient of random walks falls short of one by 3 / (T + 1) once each unit's
# constant is removed, and by about 4.5 / (T + 1) more for each further term of a unit's own. An
# upper bound adds 13 / (T sqrt(N)) for sampling error. The last two are by judgement.
WALK_BIAS_OF_CONSTANT = 3.0
WALK_BIAS_OF_FURTHER_TERM = 4.5
WALK_AR1_MARGIN = 13

# Each unit's VAR is run for this many periods before a draw begins, and its largest root is cut to
# this modulus. Both are by judgement; examples/calibration/real_panels.py rests on them.
SIEVE_BURN_IN = 30
SIEVE_LARGEST_ROOT = 0.9
# A unit's own regression needs this many degrees of freedom to be imitated. By judgement.
SIEVE_LEAST_DF = 3
# The VAR behind a test's null gains a lag from each of these median lengths on. By judgement;
# examples/calibration/diagnostic_size.py measures the sizes that result.
SIEVE_LENGTHS_FOR_SPARE_LAGS = (14, 30)

# In the world "trends", with g and h standard normal by unit, a regressor loads 0.5 g on the common
# walk and the error 1 + 0.3 g + 0.4 h. By judgement.
TREND_IN_REGRESSORS = 0.5
TREND_IN_ERRORS = (0.3, 0.4)

# Above this AR(1) coefficient of the errors, a fragile sieve bootstrap warns. In
# examples/calibration/check_and_bootstrap.py that of FM-OLS has a size of 5.5% at 0.6, and of 14%
# at 0.8.
MOST_AR1_FOR_BOOTSTRAP = 0.65

# The shortest recursive window of xp.rolling: estimates on fewer periods are too biased to show
# anything. By judgement.
SHORTEST_RECURSIVE_WINDOW = 20


# -------------------- Diagnostic tests


# -------------------- Advice on a fit, and the choice of a model


# The end.
