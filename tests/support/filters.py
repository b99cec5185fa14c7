"""The forward filter, run on series without covariates."""

from popdesign.engine.markov.filters.forward import ForwardFilter
from popdesign.engine.markov.filters.observations import Observations
from popdesign.engine.study.parameters import ParameterMap


def filtered_counts(data, model, counts, start, unknowns=(), width=1):
    parameters = ParameterMap(model, counts, start)
    sequence = Observations(parameters, data).sequence
    return ForwardFilter(sequence, width).run(parameters, unknowns)
