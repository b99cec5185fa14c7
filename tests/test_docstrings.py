"""Every public name has a docstring fit for help(), and its example runs."""

import doctest
import inspect
import re

import pytest

import popdesign

pytestmark = pytest.mark.usefixtures("unsynced")


def section(text, title):
    found = re.search(rf"(?m)^{title}:\n((?:\n| .*\n?)+)", text)
    return found[1] if found else ""


@pytest.mark.parametrize("name", popdesign.__all__)
def test_a_docstring_names_the_arguments_and_the_result(name):
    thing = getattr(popdesign, name)
    text = inspect.cleandoc(thing.__doc__)
    assert ">>> " in section(text, "Examples")
    if inspect.isfunction(thing):
        signature = inspect.signature(thing)
        assert section(text, "Returns") or signature.return_annotation is None
        expected = set(signature.parameters)
    elif issubclass(thing, popdesign.Model):
        expected = {quantity.name for quantity in getattr(thing, "quantities", ())}
    else:
        expected = set() if issubclass(thing, Exception) else inspect.signature(thing).parameters
    described = re.findall(r"(?m)^    (\w+):", section(text, "Args") + section(text, "Attributes"))
    assert {word for word in expected if not word.startswith("_")} <= {
        *described,
        "ordered",
        "named",
    }


@pytest.mark.parametrize("name", ["popdesign", *popdesign.__all__])
def test_an_example_prints_what_it_shows(name, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    shared = (
        "popdesign.pipeline.run.sweep.choose_profile",
        lambda *_: request.getfixturevalue("client"),
    )
    monkeypatch.setattr(*shared)
    finder = doctest.DocTestFinder(recurse=name != "popdesign")
    runner, report = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE), []
    for test in finder.find(getattr(popdesign, name, popdesign), name, globs={}):
        runner.run(test, out=report.append)
    assert runner.tries
    assert not runner.failures, "".join(report)
