"""The description of a study, which the information, the likelihood and simulation all take.

`description` says what is counted, and when. `parameters` maps the unknowns to the values that hold
under some covariates, and `segments` is what a group is lowered to: stretches of constant rates.
"""
