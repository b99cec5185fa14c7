"""How long a user is asked to wait. These are choices of policy, in estimated seconds."""

# Work beyond these is refused: one evaluation of the information, and a whole design.
MOST_SECONDS, MOST_DESIGN_SECONDS = 600.0, 6 * 3600.0
# Beyond this for one evaluation, method 'auto' gives up digits. If they were not asked for, the
# finite-state method gives them up beyond the second, or the third for the value of a design.
COMFORTABLE_SECONDS, VALUE_SECONDS, DESIGN_VALUE_SECONDS = 10.0, 1.0, 0.1
# Beyond the first of these for a whole problem, 'auto' takes the diffusion if that is harmless.
# Pure birth waits for the second, and beyond that for one evaluation it is sampled. A pruned tree
# of up to six counts that outgrows its estimate is given up after the second too.
BRIEF_SECONDS, PATIENT_SECONDS = 3.0, 60.0

# A search of many counts, and a comparison of schedules, give up digits to be this quick a step.
QUICK_SEARCH_SECONDS, QUICK_COMPARISON_SECONDS = 0.03, 0.01
# The finite-state method searches with more digits only while a value takes less than the first of
# these. It takes more starts only while the search takes less than the second, or the third if it
# knows the best times of a similar problem. It refines priors up to the last for one level.
FINE_SEARCH_SECONDS, STARTS_SECONDS, NEAR_STARTS_SECONDS, LEVEL_SECONDS = 0.005, 2.0, 0.5, 20.0
# Among candidate times: what trying every joint move may cost, what trying every schedule may,
# and what the usual search may before it is cut to one start.
JOINT_MOVES_SECONDS, ENUMERATION_SECONDS, EXCHANGE_SECONDS = 0.05, 5.0, 60.0
# A design that takes this long is announced.
LONG_DESIGN_SECONDS = 60.0
# In a search for the fewest visits: a design that is announced, and one that is not tried.
ANNOUNCED_ATTEMPT_SECONDS, MOST_ATTEMPT_SECONDS = 5.0, 30.0
# In the design command, a part of the plan that would take longer waits to be asked for.
PLAN_SECONDS = {"windows": 30.0, "missed_visits": 30.0, "wrong_guesses": 10.0}
