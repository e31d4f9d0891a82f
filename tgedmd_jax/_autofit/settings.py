"""Every constant of `autofit`, with the reason for its value."""

import math

# Limits on the input
FEWEST_SAMPLES, FEWEST_EFFECTIVE = 100, 20  # Each fold then holds a few independent samples.
MOST_EIGEN = 30  # The train's rank grows with it, and its cost with the square of the rank.
MOST_COORDINATES = 2000  # The sums over coordinates solve a dense eigenproblem of that size.
MOST_LAGGED_COORDINATES = 50_000  # Beyond `MOST_COORDINATES`, principal components stand in.

# Validation
N_FOLDS = 4  # Three quarters of the samples then choose much what all of them would.
N_BLOCKS = 32  # A rare state's visits fall in several folds, and blocks outlast the correlations.
MOST_ROWS = 2**17  # More rows than this hardly change the functions that are chosen.
MOST_NUMBERS = 2**25  # The rows of the search times their width, which bounds its memory.
GUARDS = 2  # Further functions, so that one which is about to join the slowest is already there.

# The functions
FEWEST_VARIABLES = 6  # Three angles, or three independent flips and their echoes, take six.
N_BINS = 8  # Two states, their flanks and the barrier between them each get a bin of their own.
SPARE_RANK = 4  # Products that become slow only with a later variable need room until then.
MOST_LOCAL_FUNCTIONS = 1200  # In all. The sums cost the square of this for each sample.
PENALTIES = (3000.0, 300.0, 30.0, 3.0, 0.3)  # Pseudo-crossings between neighbouring bins.

# The lag
SHORTEST_LAG_RATIO = 4  # Functions are fitted at a lag of at most a quarter of their timescales,
LONGEST_LAG_RATIO = 200  # but at no less than this part of t₁, which the score would hardly see.
SETTLED = math.log(1.05)  # A timescale with less than this left to grow has stopped growing.
GROWING = math.log(1.25)  # One with clearly more than this left to grow is not resolved.

# Resolution
LEVEL = 0.95
FEWEST_CROSSINGS = 8  # With fewer, the error of log t is far from normal, and understated.
UNCONFIRMED = math.log(5)  # Held-out timescales that are shorter by this much confirm nothing.
WIDEST_INTERVAL = 30  # An interval whose ends differ by a greater factor fixes nothing.
