"""How long a user is asked to wait. These are choices of policy, in estimated seconds."""

# Work beyond these is refused: one evaluation of the information, and a whole design.
MOST_SECONDS, MOST_DESIGN_SECONDS = 600.0, 6 * 3600.0
# Beyond this for one evaluation, method 'auto' gives up digits.
COMFORTABLE_SECONDS = 10.0
# Beyond this for all the evaluations of one problem, it gives up the exact method.
PATIENT_SECONDS = 60.0
