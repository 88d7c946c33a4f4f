"""The hand-set numbers that can change an estimate or an interval, each with its reason.

Grids, and limits on iterations and sizes, stand beside their loops. The tests that read a file's
batches are in `data/periods.py`, and the assumptions of a forecast in `forecasting/outlook.py`.
"""

# Priors. They are on the scale without bounds, where 0.1 is about a tenth of a rate.

USUAL_PRIOR_SD = 3.0
"""A rate may well be 100 times off its first guess."""
WITHOUT_PRIOR = 5.0
"""With the prior off, one this much wider keeps the interval of an open value finite."""
REACH = 16.0
"""How far a value may go from its prior's centre: a factor of nine million, short of overflow."""
STEP_FREEDOM = 4.0
"""Of the Student's t of a walk's steps. Lange, Little & Taylor 1989 advise 4 for heavy tails."""
FIRST_STEP, FIRST_DEVIATION = 0.15, 0.5
"""Where the learning of a walk's step, and of the spread between places, starts."""
SUDDEN_STEP = 0.4
"""New data are first fitted with steps as large as a lockdown's, or a calm past would hide one."""
SPREAD_GUESS, SPREAD_GUESS_ROWS = 0.05, 0.5
"""The prior of a learnt spread, and how many rows it is worth. It keeps a spread from being 0."""
PULL_BACK_DAYS = 56.0
"""The half-life of a plan's drift: the best on the first origins of `experiments/plan_bands.py`."""

# Noise

FALSE_ALARMS = 1e-3
"""The level of the tests for weekday effects and correlation. Each changes the likelihood that the
user chose, so it takes strong evidence."""
DOUBTFUL = 1e-2
"""The level at which a χ² test begins to reject Poisson's law, which real counts seldom follow."""
FEWEST_FOR_DISPERSION = 5
"""With fewer spare rows, a Poisson or binomial series cannot measure its own over-dispersion."""
ASSUMED_ERROR = 0.1
"""The relative error of a series of one or two values that states none. A warning names it."""
FEWEST_EFFECTIVE_ROWS = 40
"""Correlated rows count as at least so many, or the prior would outweigh a poor first fit."""
ROUGH_ERROR = 0.3
"""Of the logarithms in the first approach. A model that is that near has the epidemic's shape."""
OUTLYING = 3.0
"""In standard deviations. Of Gaussian rows, 3 in 1,000 lie further out."""
ROBUST_SIZE = 50.0
"""The negative binomial's k beside outliers, which a fitted one would take for chance. The drifting
scale holds the dispersion: Poisson's for small counts, and in proportion to large ones."""
SMALL_COUNT = 10.0
"""With a lower mean, k is fitted there too, as a scale misses the long tail of small counts. Not
beside a walk, where a small k lets the fit drift away from the data."""
DRIFT_DAYS = 28.0
"""Weekday effects and the size of the noise stay alike so long: four of each weekday either way."""
MOST_CORRELATED = {"counts": 0.5, "levels": 0.85}
"""Beside a walk. Any more would let a fit that has lost the data pass its error off as noise."""
TRUST_IN_THE_LOSS = 0.95
"""The prior probability that the noise grows as the loss says, and that it is uncorrelated."""

# Accuracy, in standard deviations of the posterior unless it is said

SETTLED = 0.03
"""A search ends when a Newton step would move each unknown so little. No interval shows it."""
NEAR = 0.25
"""A draw's curve may miss its aim by this much, which adds 3% to its spread."""
SOLVER_ERROR = {"fixed": 1e-4, "learnt": 1e-3}
"""Of a series' peak, by the kind of prior. A walk absorbs more error than fixed values can."""
IDENTIFIED = 0.25
"""A value is identified if its standard deviation is under this share of a weak prior's."""

# The checks of a finished fit. Each is an error that a reader would see in the plot.

FAR_TOTAL, FAR_LATELY, POOR_FIT = 0.15, 0.35, 0.15
"""Of the total count, of the last two weeks, and the error as a share of the peak."""
SUDDEN = 2.5
"""In standard deviations: a change at the end of the data that a steady walk makes 1 time in 80."""
