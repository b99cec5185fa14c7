"""How long a user is asked to wait. These are choices of policy, in estimated seconds.

An estimate is for one core, and never reads a clock. So the choices that it steers, and with them
the results, are the same on every machine.
"""

MOST_SECONDS = 600.0  # one evaluation of the information is refused beyond this
MOST_DESIGN_SECONDS = 6 * 3600.0  # and a whole design beyond this

# Beyond these, one evaluation gives up digits.
COMFORTABLE_SECONDS = 10.0  # under method 'auto'
VALUE_SECONDS = 1.0  # if they are slow to come by, and were not asked for
DESIGN_VALUE_SECONDS = 0.1  # and the same for the value of a design

# A method's patience with a whole problem, beyond which 'auto' takes a harmless approximation.
BRIEF_SECONDS = 3.0
PATIENT_SECONDS = 60.0  # also the wait before 'auto' samples, and before a design is announced

MOST_EXHAUSTIVE = 6  # counts for which every pattern of ties is searched; one more costs tenfold
QUICK_SEARCH_SECONDS = 0.03  # a search gives up digits to be this quick a step
QUICK_COMPARISON_SECONDS = 0.01  # as does a comparison of schedules
FINE_SEARCH_SECONDS = 0.005  # a rough search takes more digits only while a step is this quick
GUESSES_SECONDS = 2.0  # and more guesses only while it takes less than this
LEVEL_SECONDS = 20.0  # and refines its priors up to this for one level

JOINT_MOVES_SECONDS = 0.05  # what trying every joint move among candidate times may cost
ENUMERATION_SECONDS = 5.0  # and what trying every schedule may

ANNOUNCED_ATTEMPT_SECONDS = 5.0  # a search for the fewest visits announces such a design
MOST_ATTEMPT_SECONDS = 30.0  # and does not try this one
# In the design command, a part of the plan that would take longer waits to be asked for.
PLAN_SECONDS = {"windows": 30.0, "missed_visits": 30.0, "wrong_guesses": 10.0}
