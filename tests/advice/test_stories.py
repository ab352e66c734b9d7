"""The three stories of the paper's introduction, each beside the same story without its clue."""


def confirmed(onset, day=None):
    return {"onsets": [onset], "tests": [{"day": day or onset, "kind": "pcr", "positive": True}]}


def negative(*days):
    return [{"day": day, "kind": "pcr", "positive": False} for day in days]


def test_a_negative_test_is_overruled_by_a_contacts_positive(story):
    # Common colds make an onset weak evidence, so that a negative test can clear it.
    people = {"case": confirmed(2), "me": {"onsets": [7], "tests": negative(7, 8)}}
    contacts = [(5, "case", "me"), (6, "me", "friend")]
    settings = {"false_onset_rate": 0.03}
    cleared = story("me", 10, people | {"friend": {}}, contacts, **settings)
    overruled = story("me", 10, people | {"friend": confirmed(8, 9)}, contacts, **settings)
    assert cleared["infected"] < 0.1
    assert not cleared["isolate"]
    assert overruled["infected"] > 3 * cleared["infected"]
    assert overruled["isolate"]
    assert "negative, but tests can miss it" in " ".join(overruled["reasons"])
    assert "was met 4 days ago" in overruled["workings"][1]


def test_a_silent_common_source_is_found(story):
    people = {"source": {}, "other": {}, "z": {}, "x": confirmed(7), "y": confirmed(7)}
    contacts = [(4, "source", "x"), (5, "source", "z")]
    common, apart = ([*contacts, (5, name, "y")] for name in ("source", "other"))
    found, missed = (story("source", 8, people, each) for each in (common, apart))
    assert found["infected"] > 3 * missed["infected"]
    assert (found["isolate"], missed["isolate"]) == (True, False)
    assert found["test"] is not None
    traced, untraced = (story("z", 8, people, each) for each in (common, apart))
    assert (traced["isolate"], untraced["isolate"]) == (True, False)


def test_a_source_past_its_peak_isolates_only_if_it_meets_many_people(story):
    people = {"source": {"onsets": [4]}, "x": confirmed(6), "y": confirmed(7)}
    contacts = [(3, "source", "x"), (4, "source", "y")]
    curve = [0.04, 0.1, 0.14, 0.1, 0.05, 0.02, 0.005, 0.002]
    shedding = {"first_day": -2, "symptomatic": curve, "asymptomatic": [p / 2 for p in curve]}
    # Five days after the symptoms, as the paper has it.
    quiet, busy = (
        story("source", 10, people, contacts, costs={"contact_rate": rate}, shedding=shedding)
        for rate in (1, 30)
    )
    assert quiet["infected"] == busy["infected"] > 0.95
    assert (quiet["isolate"], busy["isolate"]) == (False, True)


def test_a_contact_of_a_few_hours_ago_tests_later_and_need_not_isolate_yet(story):
    advice = story("me", 6, {"case": confirmed(5), "me": {}}, [(5, "case", "me")])
    assert advice["infected"] > 0.1
    assert not advice["isolate"]
    assert advice["test"] is not None
    assert advice["test_in"] >= 1
    assert 1 <= advice["isolate_in"] < advice["release_in"]
    assert advice["reasons"][0].startswith("You can go out today, but plan to stay at home")

    # The plan is made afresh each day, and the test must not recede for ever.
    later = (
        story("me", 6 + wait, {"case": confirmed(5), "me": {}}, [(5, "case", "me")])
        for wait in range(1, advice["release_in"])
    )
    assert any(each["test_in"] == 0 for each in later)


def test_the_kind_of_test_follows_its_price(story):
    people, contacts = {"case": confirmed(3), "me": {}}, [(3, "case", "me")]
    for cheap, dear in (("pcr", "antigen"), ("antigen", "pcr")):
        advice = story("me", 7, people, contacts, costs={"tests": {cheap: 0.01, dear: 50}})
        assert (advice["test"], advice["test_in"]) == (cheap, 0)
    assert story("me", 7, people, contacts, costs={"tests": {}, "other_test": 50})["test"] is None


def test_a_case_is_released_on_the_day_that_was_foretold(story):
    release = 5 + story("me", 6, {"me": confirmed(5)})["release_in"]
    assert release == 10  # five days from the positive test
    assert story("me", release, {"me": confirmed(5)})["isolate"]
    assert not story("me", release + 1, {"me": confirmed(5)})["isolate"]


def test_someone_with_no_news_is_left_alone(story):
    advice = story("me", 11, {"me": {}})
    assert not advice["isolate"]
    assert (advice["test"], advice["isolate_in"], advice["release_in"]) == (None, None, None)
