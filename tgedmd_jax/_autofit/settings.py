"""Every constant of `autofit`, with the reason for its value."""

import math
from typing import NamedTuple

# Limits on the input
FEWEST_SAMPLES, FEWEST_EFFECTIVE = 100, 20  # Each fold then holds a few independent samples.
MOST_EIGEN = 30  # The train's rank grows with it, and its cost with the square of the rank.
MOST_COORDINATES = 2000  # The sums over coordinates solve a dense eigenproblem of that size.
MOST_LAGGED_COORDINATES = 50_000  # Beyond `MOST_COORDINATES`, principal components stand in.

# Validation
N_FOLDS = 4  # Three quarters of the samples then choose much what all of them would.
N_BLOCKS = 32  # A rare state's visits fall in several folds, and blocks outlast the correlations.
N_SHORT_BLOCKS = 256  # For the generator, so that no fold loses a whole umbrella window.
MOST_ROWS = 2**17  # More rows than this hardly change the functions that are chosen.
MOST_NUMBERS = 2**26  # The rows of the search times their width, which bounds its memory.
FEW_ROWS = 2**14  # These show where functions are needed, and which of two folds' are the same.
HOPELESS = 0.3  # A proposal that trails by this much in log t on its own samples is given up.
GUARDS = 2  # Further functions, so that one which is about to join the slowest is already there.

# The functions
FEWEST_VARIABLES = 6  # Three angles, or three independent flips and their echoes, take six.
N_BINS = 8  # Two states, their flanks and the barrier between them each get a bin of their own.
SPARE_RANK = 4  # Products that become slow only with a later variable need room until then.
MOST_LOCAL_FUNCTIONS = 1200  # In all. The sums cost the square of this for each sample.
PENALTIES = (3000.0, 300.0, 30.0, 3.0, 0.3)  # Pseudo-crossings between neighbouring bins.
TAIL = 0.002  # The share of a variable's variance that lies beyond each end of its bins.

# The generator's functions, which must follow a barrier
FINE_BINS = 32  # The step on a barrier of 15 kT is then two bins wide.
# Up to 1,540 products solve in a moment. With few samples, a fine step wanders between them.
GRID_BINS = {1: [(40,), (14,)], 2: [(30, 30), (14, 14)], 3: [(22, 10, 7)]}
NODES_PER_BIN = 3  # The quadrature of a step's square is then exact to a percent.
MOST_MARGINALS = 32  # Variables that get local functions. The others enter the sums linearly.
LEAST_SHARE = 0.02  # Of a function's Dirichlet form. A variable with less gets no grid.
COVERED = 0.6  # With this share in a grid's variables, a function has a chance on that grid.
TEMPERED_SHARE = 2 / 3  # The effective size that leaves about 3 kT of a barrier.
MOST_FEATURES = 48  # Of the final model, which serve fast observables.
GRID_MARGIN = math.log(2)  # A grid of all coordinates holds every rival, which wins only by noise.
FEW_COORDINATES = 12  # Among more inputs the network cannot tell a weak coupling from noise.
CLEAR_RESIDUAL = 4  # Standard errors. Hundreds of residuals are tried, so three would mislead.
MOST_INPUTS = 192  # Of the network. Faster sums than these add more noise than they take off.
AS_SLOW = 0.97  # With a drift, a smooth space whose timescales reach this share misses no barrier.
# The smallest network, and the fewest steps, that follow a wavy barrier to within 3%.
HIDDEN_UNITS, MINIBATCH, ROUND, MOST_ROUNDS, LEARNING_RATE = 48, 512, 100, 20, 0.02
WEIGHT_DECAY = 0.2  # At 1 no step gets steep, and at 0.05 outliers are learnt by heart.


class Smoothing(NamedTuple):
    """How far each sample is spread on a grid.

    Attributes:
        neighbours: the other samples under its Gaussian weigh this many times as much as it does.
        wide_share: this share of it is spread three times as far.
        pseudo_samples: so many light samples are spread evenly, and count in the Dirichlet form.
    """

    neighbours: float
    wide_share: float
    pseudo_samples: float


FITTING = Smoothing(3, 0.0, 0.3)  # With 12 neighbours, a sampled barrier is up to 30% too fast.
BOUNDING = Smoothing(12, 0.02, 6.0)  # Where no sample fell, a few may have been expected.
WEIGHT_LEVELS = 24  # Samples within a factor of 2 to 7 in weight are spread alike.

# The lag
SHORTEST_LAG_RATIO = 4  # Functions are fitted at a lag of at most a quarter of their timescales,
LONGEST_LAG_RATIO = 200  # but at no less than this part of t₁, which the score would hardly see.
SETTLED = math.log(1.05)  # A timescale with less than this left to grow has stopped growing.
GROWING = math.log(1.25)  # One with clearly more than this left to grow is not resolved.

# Resolution
LEVEL = 0.95
UNDERSTATED = 1.25  # Functions that were fitted to the samples understate the scatter among them.
MOST_BIAS = 0.1  # Up to this, what held-out samples do not confirm of log t may be missing in full.
SHORTFALL = 0.01  # What a finite basis misses of log t, however many the samples.
PROBED = 0.5  # Of what a barrier's tilt along a few coordinates costs, the probes see this share.
FEWEST_ON_BARRIER = 8  # With fewer, a fitted function steps between them as it likes.
FEWEST_IN_STATE = 16  # Fewer may be outliers, and an empty gap before them shows no high barrier.
MOST_SMOOTHING = 6  # A rate that smoothing raises by a greater factor hangs on a gap.
FEWEST_CROSSINGS = 8  # With fewer, the error of log t is far from normal, and understated.
UNCONFIRMED = math.log(5)  # Held-out timescales that are shorter by this much confirm nothing.
WIDEST_INTERVAL = 30  # An interval whose ends differ by a greater factor fixes nothing.
