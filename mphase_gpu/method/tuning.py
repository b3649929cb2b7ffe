"""The method's tuned numbers, each with what it trades.

The name in brackets is the table that set it: ``default``, ``other``, ``count``, ``short`` and ``labelled`` are of
``benchmarks.accuracy``, and ``crisis`` and ``release`` are benchmarks of those names. ``benchmarks.cases`` shows what
is lost without each special case.
"""

# Samples. Larger ones cost host time, and decode no better. [default, release]
SAMPLE_ROWS, SAMPLE_ROWS_A_COLUMN, MOST_SAMPLE_ROWS = 1024, 192, 3072  # on which curvature and scales are measured
ROWS_A_CENTER, LLOYD_STEPS = 20, 5  # for the balls' centres
START_WINDOWS = 256  # blocks that a slow start clusters

# The loop. A change is the mean over rows of half the summed change of the probabilities.
MOST_STEPS = 60
TOLERANCE = 2e-3  # on that change; 1e-2 loses faint phases [default: ar2]
# Quantiles of one quantity have no natural borders, which would creep for ever. So after that many steps they stop
# at the looser tolerance. [tests of stability]
QUANTILE_STEPS, QUANTILE_TOLERANCES = 12, (1e-3, 3e-2)
STALE_BALLS, STALE_CURVATURE = 0.05, 0.03  # the summed change after which each is measured again; 0 only costs time
CURVATURE_STEPS = 3  # and the most steps that one curvature serves, since the priors move with it
NEWTON_STEPS, NEWTON_GAIN = 6, 0.1  # an M-step goes on while a Newton step gains that much a row

# The chain. Believing every expected switch lets noise make short segments. [default: case1, ar2]
USUAL_STAY = 10  # rows; with a lower shortest_stay, the discount fades and single rows give a start too
PERSISTENCE = 0.8  # the share of the expected switches that is believed

# Tempering: a row's log evidence is divided by its variance inflation, to a power. At 1, episodes of a few weeks
# vanish from daily data; at 0, volume flickers. [crisis]
INFLATION_ROWS, INFLATION_POWER = 8, 0.6
DRIFT_ROWS, DRIFT_POWER, DRIFT_STEPS = 128, 0.75, 2  # with three or more phases, over at most a stay of that many rows

# Empirical Bayes. Lower bars let idle columns in, and higher ones lose faint shapes. [other: idle28, skew]
OWN_BAR = 4.0  # squared z-score above which an effect keeps a prior variance of its own
GROUP_BAR = 1.5  # and the mean over a group above which all of its effects share one
LEAST_SIGNAL = 0.02  # an effect is never shut out for good
FIRST_PRIOR, WIDEST_PRIOR = 0.05, 25.0
HIGH_ORDER_TRUST = 0.7  # of third and fourth powers in a slow start, where noise is the likelier cause [labelled]

# Starts. Scores are log marginal likelihoods. [default, release]
TRIAL_STEPS = 2
FEW_COLUMNS, CLEAR_SCORE = 3, 50.0  # there a clear first start needs no rival, which saves time
FAINT_SCORE = 5.0  # below it a trial cannot tell the starts apart, and all converge first [short]
SAME_START = 0.8  # overlap of every phase at which two starts would end alike
QUANTILE_LEAD = 40.0, 0.25  # the score, and the share of it, by which a start must beat the one that no seed moves
# Two phases straddle where the spread drifts within them: rows in a block, the z-score of that drift, and the score
# that may be given up for phases that do not. [crisis: window 500]
STRADDLE_ROWS, STRADDLE_BAR, STRADDLE_LEAD = 16, 1.0, 15.0

# The number of phases. [count]
MOST_PHASES, PATIENCE = 8, 2  # larger counts that are tried after the best so far
FREE_PHASES, SWITCH_COST = 5, 10.0  # what varies by degrees always gains from a further phase, so more pay for switches
POLISHING_STEPS = 10
LEAST_GAIN, CLEARLY_DISTINCT = 1.0, 40.0  # to keep two phases apart; and beyond which merging is not even tried

# A warm start moves that share of a step, and goes on only after a larger change. More relabels the past. [crisis]
WARM_STEPS, WARM_SHARE, UNSUITED = 3, 0.3, 0.15

# Log odds that a row beyond the bulk can reach: three such rows settle a switch, and one seldom makes one. [crisis]
# Where tails are as heavy as Cauchy's, far rows are common in every phase and say little. [other: cauchy]
TAIL_INDICES, FAR_LEADS = (1.2, 1.8), (0.75, 4.0)
