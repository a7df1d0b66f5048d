"""All that a release listed in its `surface.json` is still there."""

import json
from pathlib import Path

import pytest

from tests.release import surface

RELEASES = sorted(Path(__file__).parent.glob("v*/surface.json"))


def released(kind):
    """The release, the name and the entries of everything of one kind."""
    assert RELEASES
    for path in RELEASES:
        for name, entries in json.loads(path.read_text())[kind].items():
            yield path.parent.name, name, entries


def assert_nothing_is_missing(kind, today):
    for release, name, entries in released(kind):
        assert set(today[name]) >= set(entries), (release, name)


def test_commands_and_flags(thosvd):
    assert_nothing_is_missing("flags", surface.flags(lambda line: thosvd(line).out))


@pytest.mark.usefixtures("small_sample")
def test_report_keys(thosvd):
    assert_nothing_is_missing("report_keys", surface.report_keys(lambda line: thosvd(line).out))


def test_classes_keep_their_attributes():
    assert_nothing_is_missing("classes", surface.python_names()["classes"])


def test_functions_keep_their_parameters_and_defaults():
    functions = surface.python_names()["functions"]
    for release, name, parameters in released("functions"):
        today = functions[name]
        positional = [parameter for parameter in parameters if not parameter.startswith("*")]
        assert today[: len(positional)] == positional, (release, name)
        assert [parameter for parameter in today if parameter in parameters] == parameters
        assert all("=" in parameter for parameter in today if parameter not in parameters)
