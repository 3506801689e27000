"""Every public name says what it takes and gives, and has an example that runs."""

import doctest
import inspect
import re

import numpy as np
import pytest

import jaxmag as jm
from jaxmag.model.parts.hooks import marked_method

NAMES = sorted(set(jm.__all__) - {"__version__"})


def section_entries(function, section):
    text = re.search(rf"^{section}:\n((?:    .*\n?)*)", inspect.getdoc(function), re.M)
    return re.findall(r"^    (\w+):", text[1], re.M) if text else []


def list_callables():
    for name in NAMES:
        if not inspect.isclass(public := getattr(jm, name)):
            yield public
            continue
        for member, method in vars(public).items():
            method = getattr(public, member, method)
            is_named_public = re.fullmatch("[a-z].*|__getitem__", member)
            answers_a_hook = marked_method(public, member)
            if inspect.isfunction(method) and is_named_public and not answers_a_hook:
                yield method


@pytest.mark.parametrize("function", list(list_callables()), ids=lambda f: f.__qualname__)
def test_arguments_and_result_are_described(function):
    signature = inspect.signature(function)
    assert section_entries(function, "Args") == [n for n in signature.parameters if n != "self"]
    assert ("Returns:" in function.__doc__) == (signature.return_annotation is not None)


@pytest.mark.parametrize("kind", [jm.Signals, jm.Observables, jm.Curves, jm.Spectrum, jm.Tuned])
def test_attributes_are_described(kind):
    assert set(section_entries(kind, "Attributes")) == set(kind.__annotations__) - {"averages"}


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope, report = {"jm": jm, "np": np, "__name__": "__main__"}, []
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    tests = doctest.DocTestFinder().find(getattr(jm, name), name, globs=scope)
    assert tests[0].name == name
    assert any(example.want for example in tests[0].examples)
    assert not sum(runner.run(test, out=report.append).failed for test in tests), "".join(report)
