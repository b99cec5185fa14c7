"""How long a user is asked to wait. These are choices of policy, in estimated seconds."""

# Work beyond these is refused: one evaluation of the information, and a whole design.
MOST_SECONDS, MOST_DESIGN_SECONDS = 600.0, 6 * 3600.0
# Beyond this for one evaluation, method 'auto' gives up digits.
COMFORTABLE_SECONDS = 10.0
# Beyond this for all the evaluations of one problem, it gives up the exact method.
PATIENT_SECONDS = 60.0

# A search of many counts, and a comparison of schedules, give up digits to be this quick a step.
QUICK_SEARCH_SECONDS, QUICK_COMPARISON_SECONDS = 0.03, 0.01
# Among candidate times: what trying every joint move may cost, what trying every schedule may,
# and what the usual search may before it is cut to one start.
JOINT_MOVES_SECONDS, ENUMERATION_SECONDS, EXCHANGE_SECONDS = 0.05, 5.0, 60.0
# A design that takes this long is announced.
LONG_DESIGN_SECONDS = 60.0
# In a search for the fewest visits: a design that is announced, and one that is not tried.
ANNOUNCED_ATTEMPT_SECONDS, MOST_ATTEMPT_SECONDS = 5.0, 30.0
# In the design command, a part of the plan that would take longer waits to be asked for.
PLAN_SECONDS = {"windows": 30.0, "missed_visits": 30.0, "wrong_guesses": 10.0}
