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

# A number with fractions is taken for a measurement, and refused as an effect, only if it has more
# values than this; fewer may well be grades or rates that name groups. By judgement.
MAX_FRACTIONAL_GROUPS = 12

# A regressor looks stationary only if the upper bound of its pooled AR(1) coefficient is this far
# below one. By judgement: random walks must never pass.
STATIONARY_AR1_GAP = 0.15

# A pattern counts as seasonal if it comes round this many times. `xp.diagnose` adjusts a series
# if seasons explain its changes with an F ratio above the second; chance gives 1. By judgement;
# examples/calibration/stationary_regressors.py measures the warning that rests on the first.
FEWEST_CYCLES = 3
# Many seasons need fewer cycles: it is enough that this many of them return, as in two years of
# months. Regimes do not return so often.
FEWEST_RETURNING_SEASONS = 12
SEASONAL_F_RATIO = 3

# Series drift if the standardised sum of the units' t ratios exceeds the first, or their sum of
# squares is the second times its 0.1% point. Kernels understate the variance in short series, hence
# such generous limits. By judgement.
COMMON_DRIFT_T = 4.5
UNIT_DRIFTS_MULTIPLE = 2


# -------------------- Covariances and clusters

# The cap on AR(1) coefficients in prewhitening and in Andrews' rule: Andrews and Monahan (1992).
MAX_AR1_IN_KERNELS = 0.97

# Below this many clusters, normal p-values are noted as too small. A common rule of thumb.
FEW_CLUSTERS = 30

# The cap on the residuals' AR(1) coefficient in the common-shock term of cov="robust", which keeps
# the discounted sums finite. By judgement; examples/calibration/real_panels.py measures the result.
MAX_AR1_OF_COMMON_SHOCKS = 0.99


# -------------------- Least squares, weights and mean groups

# Units are weighted by estimated variances that are then taken as known. With fewer residual
# degrees of freedom than this in some unit, a warning says so. By judgement.
MIN_DF_FOR_WEIGHTS = 30

# The user's weights leave too few units if Kish's effective number is below this, and below half
# of the units. By judgement.
FEW_EFFECTIVE_UNITS = 10

# The coefficient of variation of weights within units above which long-run sandwiches may be a
# tenth off. By judgement.
MAX_WEIGHT_VARIATION = 0.4

# A unit dominates a mean group if it gives this share of a coefficient's variance. That is a note
# if normal slopes would give it with less than the first chance, and a warning if the share is
# overwhelming and has less than the second. By judgement, to stay rare on real panels.
DOMINANT_SHARE, OVERWHELMING_SHARE = 0.5, 0.9
UNUSUAL_CHANCE, RARE_CHANCE = 0.01, 0.001

# A quantile's errors are unreliable with fewer observations beyond it. A rule of thumb.
FEW_BEYOND_QUANTILE = 10

# Instruments are weak below this first-stage F: the rule of thumb of Staiger and Stock (1997).
WEAK_INSTRUMENTS_F = 10


# -------------------- Cointegration and spatial estimators

# With unit trends or breaks, pooled FM-OLS makes its correction this many times. In
# examples/calibration/fm_trends.py a 5% test then rejects 9.5% of the time, and 58.5% with one.
FM_ROUNDS_WITH_UNIT_TRENDS = 4

# An FM-OLS mean group with unit trends is corrected once, and is taken to keep this over T times
# its correction as bias. It only decides a warning. By judgement: no paper or script derives it,
# though examples/calibration/fm_trends.py shows the over-rejection that it warns of.
FM_REMAINING_BIAS_TIMES_T = 20

# The units' differences have a common part if their mean correlation exceeds the first, with a t
# ratio above the second. It only decides a warning, with demean_differences=False. By judgement.
COMMON_CHANGES_CORRELATION = 0.05
COMMON_CHANGES_T = 6

# Smooth DOLS discounts at the rates exp(-c / T) for c = 6, 30, 150, ... below 1.6 T. Chosen by
# simulation; examples/calibration/real_panels.py measures the result.
SDOLS_FIRST_DECAY = 6
SDOLS_DECAY_STEP = 5
SDOLS_LAST_DECAY_PER_PERIOD = 1.6

# Dynamic GLS. These were chosen by simulation or judgement, and examples/calibration/dgls_size.py
# measures the result. The filter's order starts at the first power of the number of observations,
# but at most T over the second, and grows by the third up to T over the fourth.
DGLS_ORDER_EXPONENT = 1 / 6
DGLS_PERIODS_PER_FIRST_LAG = 8
DGLS_ORDER_STEP = 2
DGLS_PERIODS_PER_LAG = 6
# The model grows only on strong evidence, so that growing does not distort its tests: the filter,
# if its last coefficient has this t ratio; the controls, if the powers' differences have this p.
DGLS_LAST_LAG_T = 4.0
DGLS_POWERS_PVALUE = 1e-4
# The filter's roots are capped at one less this over T.
DGLS_ROOT_GAP_TIMES_T = 2
# The leads are filtered this many times, each time with the latest filter.
DGLS_ROUNDS = 3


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
# Its jackknife starts from so many more. With two, 26 of 28 real fits without time effects had the
# errors of a loop of fits to 5%, and with none 23 (the panels of examples/calibration).
PMG_SPARE_STARTS = 2
# The jackknife refits so many units at a time, the most influential first. It stops when the first
# Newton step of each in a round missed its refit by less than this share. By judgement.
PMG_REFITS_IN_A_ROUND = 100
PMG_FIRST_STEP_ERROR = 0.01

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
# The residuals' corrected AR(1) coefficient is cut here, so that 1 / (1 - ar1) stays finite. By
# judgement.
LARGEST_RESIDUAL_AR1 = 0.99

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

# A stored column counts as a rounded power of a variable if a polynomial of that degree leaves at
# most this multiple of the error that one of the fifth degree leaves. By judgement.
EXCESS_ERROR_OF_A_POWER = 1.5


# -------------------- Diagnostic tests

# Unless a paper is named, these were chosen by judgement. The size and power that they give are
# measured by examples/calibration/diagnostic_size.py and real_diagnostics.py.

# A unit's own regression needs this many residual degrees of freedom, or the unit is left out.
UNIT_TEST_MIN_DF = 3
# The fewest units for tests that remove common factors, and periods for CDw and CD*.
FACTOR_TEST_MIN_UNITS = 3
CCE_TEST_MIN_UNITS = 5
MODIFIED_CD_MIN_PERIODS = 5

# A unit carries a test of at least this many units that rejects at this level, if it gives
# DOMINANT_SHARE of the statistic's excess over its null mean, and is this many times as far from
# the median unit as the next one. By judgement, to stay rare on real panels.
TEST_INFLUENCE_MIN_UNITS = 4
TEST_INFLUENCE_LEVEL = 0.05
TEST_OUTLIER_RATIO = 2

# Default lags, as rules of thumb in the number of periods T. A criterion chooses up to
# 4 (T / 100)^(1/4) lags. With common factors there are T^(1/3) - 1 lags, and at most 4. Bartlett
# kernels have 4 (T / 100)^(2/9) lags, but that of LLC has 3.21 T^(1/3): Levin, Lin and Chu (2002).
ADF_LAGS_AT_100_PERIODS = 4
FACTOR_TEST_MAX_LAGS = 4
TEST_KERNEL_LAGS_AT_100_PERIODS = 4
LLC_KERNEL_LAGS_FACTOR = 3.21

# A test bootstraps by default, with this many draws, in a panel of at most this many observations
# if the data are serially correlated, or the LM test of dependence has a p-value below this one.
TEST_BOOTSTRAP_DRAWS = 499
TEST_BOOTSTRAP_MAX_CELLS = 50_000
TEST_BOOTSTRAP_DEPENDENCE_PVALUE = 0.002
# The highest order of the VAR in a cointegration test's bootstrap. A third lag costs most power.
COINT_BOOTSTRAP_MAX_ORDER = 2
# Series are serially correlated if the normal score of their autocorrelations is above this.
SERIAL_CORRELATION_SCORE = 3.0
# A test that assumes independence warns if the mean correlation and its CD score exceed these.
DEPENDENCE_WARNING_CORRELATION = 0.05
DEPENDENCE_WARNING_SCORE = 5

# The simulated null of a test that sums over independent units: how many panels are put together,
# and of at most how many units, from a pool of simulated units.
NULL_DRAWS = 4_000
NULL_MAX_UNITS_SUMMED = 200
# The pool has this many units for each of the panel's, while that stays within the usual number of
# cells. Beyond that it has a few for each, within the most cells; and never fewer than the least.
NULL_POOL_PER_UNIT, NULL_POOL_USUAL_CELLS = 300, 3e6
NULL_POOL_FEW_PER_UNIT, NULL_POOL_MAX_CELLS = 4, 2e7
NULL_POOL_MIN_UNITS = 5_000
NULL_POOL_MIN_PER_PATTERN = 20
# The simulated null of PANIC and the CCE test: how many whole panels, each with as many units as
# fit in this many cells, or else with the least number. None has more units than the data.
NULL_PANELS = 500
NULL_PANEL_CELLS, NULL_PANEL_MIN_UNITS = 20_000, 100
# That of CIPS. Its table, from examples/calibration/null_tables.py, serves from this many units.
CIPS_NULL_PANELS, CIPS_NULL_UNITS = 1_000, 30
CIPS_TABLE_MIN_UNITS = 15

# Most of n units drift if their median squared t ratio exceeds that of units without drift by
# a + b / sqrt(n).
MEDIAN_SQUARED_T_WITHOUT_DRIFT = 0.5
MOST_UNITS_DRIFT_MARGIN = (0.3, 4)
# Some drift if more than a n + b sqrt(n) of them have a t ratio beyond this one.
SOME_UNITS_DRIFT_T = 3
SOME_UNITS_DRIFT_COUNT = (0.06, 0.8)
# The median kernel variance of the residuals behind those t ratios is too low by the factor
# 1 - (this * bandwidth + regressors) / T, which is taken to be no less than the floor.
DRIFT_VARIANCE_BIAS, DRIFT_VARIANCE_FLOOR = 1.45, 0.3
# The least squared t ratio from which the size of a typical drift is worked out.
DRIFT_MIN_SQUARED_T = 0.25

# CD and LM filter a unit by its own AR(2) only if that regression has this many rows.
CD_FILTER_MIN_PERIODS = 8
# In their variance, an autocorrelation is scaled up for at most this loss of overlap, 1 - lag / T.
CD_MIN_OVERLAP = 0.25
# The default order of the pooled autoregression that filters the series for CDw and CD*.
MODIFIED_CD_LAGS = 2
# Above this correction theta, CD* divides by nearly nothing, and warns.
CD_STAR_MAX_THETA = 0.9
# PANIC chooses at most one factor for this many periods, or it over-rejects in short panels.
PANIC_PERIODS_PER_FACTOR = 6

# The slope test warns if the errors' mean AR(1) coefficient exceeds a + b / sqrt(observations).
SLOPE_TEST_AR1_MARGIN = (0.05, 3)
# Its filter's coefficients are at most this, and their variance is at least this floor over T.
SLOPE_FILTER_MAX_AR1 = 0.98
SLOPE_FILTER_VARIANCE_FLOOR = 0.05

# The Granger test warns if the response's mean AR(1) coefficient is above this.
GRANGER_PERSISTENT_AR1 = 0.9
# Its bootstrap keeps this share of each unit's own VAR, and shrinks the rest to the mean. With
# none the test over-rejects in wide panels, and with all it hardly ever rejects.
GRANGER_UNSHRUNK_SHARE = 1 / 3
GRANGER_BOOTSTRAP_MAX_ROOT = 0.98
# Its simulated null discards these first periods, and limits the AR(1) coefficients from below and
# the shocks' multiple correlation from above.
GRANGER_BURN_IN = 20
GRANGER_NULL_MIN_AR1, GRANGER_NULL_MAX_CORRELATION = -0.9, 0.95


# -------------------- Advice on a fit, and the choice of a model

# In this section rho is the errors' AR(1) coefficient. How often the cautions and the second
# opinion appear, against the size of a fit's tests, is measured by `check_and_bootstrap.py` and by
# `real_panels.py second_line` in examples/calibration. Those scripts test the thresholds as a set;
# they do not derive any one of them.

# Errors with a rho up to this are treated as white noise. By judgement.
NEGLIGIBLE_AR1 = 0.2
# Driscoll-Kraay errors, with their few lags, are cautioned against above this. By judgement.
MAX_AR1_OF_SHORT_KERNEL = 0.5
# The bias of a t statistic grows like rho / (1 - rho) * sqrt(N / T). Above these values of it,
# without and with leads and lags, a fit gets a caution. They are where simulated 5% tests rejected
# about 10% of the time; no script reproduces that search.
MAX_BIAS_INDEX = 0.3
MAX_BIAS_INDEX_WITH_LEADS_LAGS = 0.75
# The residuals share a trend if their period means have this many times the variance that
# independent units would give. Independent random walks exceed it in about 1% of simulated panels;
# no script reproduces that figure.
SHARED_TREND_VARIANCE_RATIO = 4.0
# A mean over units counts as persistent above this AR(1) coefficient. By judgement.
PERSISTENT_MEAN_AR1 = 0.5
# Smooth DOLS can keep a bias if N / T is at least the first and rho exceeds the second; or if
# T (1 - rho) is below the third. By judgement, from the failures that docs/choosing.md lists.
WIDE_PANEL_UNITS_PER_PERIOD = 2
WIDE_PANEL_AR1 = 0.5
FEW_EFFECTIVE_PERIODS = 8
# Above this rho, the filter of dynamic GLS leaves little of the levels. By judgement.
NOISY_GLS_AR1 = 0.7
# Above this rho the errors may be I(1), or hide a common trend. By judgement.
NEAR_UNIT_ROOT_AR1 = 0.9
# One fit's intervals are "far wider" than another's above the first ratio, and say little about
# the coefficient above the second. By judgement.
FAR_WIDER_RATIO = 1.5
UNINFORMATIVE_RATIO = 5
# In a trial, a 5% test holds its size if it rejects the truth at most this often. By judgement.
TOLERABLE_SIZE = 0.10

# The levels of the tests in `xp.diagnose`. Stationarity needs the stricter one, since mistaking a
# trend for a stationary series is the costlier error. By convention and by judgement.
DIAGNOSE_LEVEL = 0.05
DIAGNOSE_STATIONARITY_LEVEL = 0.01
# Its bootstraps draw this many cells in all, within the two limits on the number of draws. With 39
# draws a p-value can just reach 0.025, each cointegration test's share of the level. The rest is by
# judgement.
DIAGNOSE_BOOTSTRAP_CELLS = 10_000_000
DIAGNOSE_MIN_DRAWS = 39
DIAGNOSE_MAX_DRAWS = 199
# A significant CD test counts only if the mean correlation exceeds this in size. By judgement.
NEGLIGIBLE_MEAN_CORRELATION = 0.05
# The residuals have common factors if their mean squared correlation exceeds by this much what
# chance and demeaning give. By judgement.
STRONG_EXCESS_CORRELATION = 0.02
# Cross-section averages stand in for factors only with this many units; and CIPS is run on the
# complete units of a ragged panel only if they are one in three or more. By judgement.
MIN_UNITS_FOR_AVERAGES = 10
CIPS_MAX_UNITS_PER_COMPLETE = 3
# The most leads and lags that `xp.diagnose` puts in a formula. By judgement.
DIAGNOSE_MAX_LEADS_LAGS = 2


# The end.
