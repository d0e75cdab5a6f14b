"""Whatever a release stored opens whole: it gives the same numbers, prints, and pickles again."""

import pickle
from importlib.util import find_spec

import pytest
from snapshot_numbers import assert_same, load
from snapshot_objects import RELEASES, described, needs, pickles, use

EXPECTED = {release: load(f"objects_{release}.json.gz") for release in RELEASES}
OBJECTS = [(release, name) for release, objects in EXPECTED.items() for name in objects]
# These fit the model again, some of them by iteration, or take a numerical derivative.
REFITS = ("check", "trial", "bootstrap", "wald", "delta")
# New fits of a pooled mean group have the refitted jackknife, which these members depend on.
CORRECTED = {("result_pmg", "bootstrap"): ("/lower", "/upper")}


def opened(release, name):
    stored = pickles(release)
    if b"pandas" in stored[name] or b"xarray" in stored[name]:
        try:
            repr(pickle.loads(stored["control"]))
        except Exception:
            pytest.skip("This pandas or xarray cannot open those of the stored object.")
    return pickle.loads(stored[name])


def assert_whole(thing, members, name=None):
    for member, expected in members.items():
        if needs(member) and not find_spec(needs(member)):
            continue
        try:
            value = use(thing, member)
            rtol = 1e-6 if member in REFITS else 1e-8
            wrong = CORRECTED.get((name, member), ())
            numbers = {key: each for key, each in expected["numbers"].items() if key not in wrong}
            assert_same(described(value, member), numbers, rtol)
            assert not [word for word in expected.get("mentions", []) if word not in value]
        except Exception as error:
            error.add_note(f"In the member {member!r}.")
            raise


@pytest.mark.parametrize(("release", "name"), OBJECTS)
def test_it_opens_whole(release, name):
    assert_whole(opened(release, name), EXPECTED[release][name] or {}, name)


@pytest.mark.parametrize(("release", "name"), OBJECTS)
def test_it_can_be_stored_again(release, name):
    thing = opened(release, name)
    again = pickle.loads(pickle.dumps(thing))
    assert type(again) is type(thing)
    members = EXPECTED[release][name] or {}
    if "repr" in members and " at 0x" not in repr(thing):
        assert repr(again) == repr(thing)
    assert_whole(again, {m: e for m, e in members.items() if m not in REFITS and not needs(m)})
