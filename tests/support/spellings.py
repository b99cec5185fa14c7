"""A check that the spelling of a name changes nothing."""

import warnings

from popdesign import InputError


def outcome(call, name):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = call(name)
        except InputError as error:
            result = repr(error)
    return result, [str(warning.message) for warning in caught]


def assert_same_however_spelt(call, name):
    """Compare the result, warnings and error with those in other letter case and underscores."""
    assert outcome(call, name.swapcase().replace("-", "_")) == outcome(call, name)
