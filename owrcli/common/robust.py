"""The conventions that robust estimates share, so that each is chosen once."""

# Noise stays within this many sigmas.
NOISE_SIGMAS = 3.0
# A value beyond this many sigmas is an outlier.
OUTLIER_SIGMAS = 4.0
# Reflections and lost frames only ever add. They are taken to spare this share of the values, so a
# level is read at this quantile.
LOW_QUANTILE = 0.3
# What holds for this share of the rows is taken for the rule.
NEARLY_ALL = 0.9
# It takes this many values to judge a share or a level.
FEWEST_TO_JUDGE = 10
# It takes this many values to judge a scatter.
FEWEST_FOR_SCATTER = 30
# A group's figure leans towards that of all groups, which counts as this many of its own values.
PRIOR_COUNT = 10.0
# A running median takes this many values either side, and so passes over as many wild ones.
HALF_WIDTH = 3
