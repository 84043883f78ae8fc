"""How much memory and time the exact methods may take.

Work counts updates of a state by a move, of which a core does some 5e8 in a second. A limit on
work, unlike one on seconds, gives the same answer on every machine.
"""

from lb_gym._checks import InputError

FEW_STATES = 300_000  # a table of values lists even the most uneven of so few
LIKELY_STATES = 2_000_000  # of one policy's Markov chain
LISTED_STATES = 3_000_000  # of a problem that is solved as it is
RELAXED_STATES = 50_000_000  # of a problem with free moves
POSSIBLE_STATES = 1e10  # among which the likely states of an unknown policy are looked for
STORED_MOVES = 30_000_000

BRIEF_WORK = 1.5e9  # for a figure that comes unasked, such as the tight bound in an evaluation
QUICK_WORK = 4e9
CHAIN_WORK = 1e10
VALUES_WORK = 3e10
BRACKETING_WORK = 6e10  # for making the tight bound meet the utility of its own policy
SOLVER_WORK = 1e11


class TooLargeError(InputError):
    """An exact method cannot finish."""
