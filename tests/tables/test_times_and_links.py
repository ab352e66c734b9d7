"""Units, times of day, infectors' ids and households' codes, in the ways that people write them."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

from epipool.cli import main
from epipool.errors import InputError
from epipool.fitting.alignment import aligned
from epipool.tables import ReadOptions
from epipool.tables.assemble import assemble_study
from epipool.tables.digest import content_digest
from epipool.tables.frames import frame_source


def delays(study):
    people = study.people
    start = people.exposure if people.infector_onset is None else people.infector_onset
    return (people.onset - start).mean(axis=1)


def of_frame(frame, **options):
    return assemble_study({"people": frame_source("frame", frame)}, [], ReadOptions(**options))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Incubation period (hours)\n12\n36", {}),
        ("incubation_h\n12\n36", {}),
        ("incubationHrs\n12\n36", {}),
        ("Incubation time in minutes\n720\n2160", {}),
        ("Inkubationszeit [Std]\n12\n36", {}),
        ("id,delay\n,hours\na,12\nb,36", {}),
        ("id,delay\n,(h)\na,12\nb,36", {}),
        ("delay\n12 h\n36 hours", {}),
        ("delay\n12:00\n1d 12h", {}),
        ("delay\n0 days 12:00:00\n1 days 12:00:00", {}),
        ("delay,unit\n12,hours\n36,hours", {}),
        ("delay,unit\n0.5,ward A\n1.5,ward B", {}),
        ("incubation_days,incubation_hours\n0,12\n1,36", {}),
        ("delay\n12\n36", {"unit": "hours"}),
        ("Latenz (h)\n12\n36", {"columns": {"delay": "Latenz (h)"}}),
        ("delay_min (h),delay_max (h)\n10,14\n30,42", {}),
        ("exposure,onset\n0,12\n4,40", {"unit": "hours"}),
        ("exposure (hours),onset (hours)\n0,12\n4,40", {}),
        ("EL,ER,SL,SR\n0,2,12,14\n0,0,36,36", {"unit": "hours"}),
        ("serial interval (hours)\n12\n36", {}),
    ],
)
def test_a_unit_is_read_wherever_it_stands(read, text, options):
    np.testing.assert_allclose(delays(read(text, **options)), [0.5, 1.5])


def test_a_whole_number_is_rounded_to_its_own_unit(read):
    for text, days in (("delay (hours)\n12", 1 / 24), ("delay (weeks)\n3", 7), ("delay\n3", 1)):
        np.testing.assert_allclose(np.diff(read(text).people.onset), days)


def test_the_readings_state_the_unit(read):
    assert "taken to be days" in " ".join(read("delay\n12").readings)
    assert "is in hours, as --unit says" in " ".join(read("delay\n12", unit="hours").readings)


def test_a_dataframes_durations_keep_their_length():
    frame = pd.DataFrame({"incubation_hours": pd.to_timedelta([12, 36], "h")})
    np.testing.assert_allclose(delays(of_frame(frame)), [0.5, 1.5])


def test_the_week_of_an_onset_is_only_a_label(read):
    assert delays(read("exposure,onset_date,onset_week\n2021-03-01,2021-03-04,9")) == [3]


DATES = "exposure_date,exposure_time,onset_date,onset_time\n"


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (DATES + "2024-05-04,19:00,2024-05-05,07:00", {}),
        (DATES + "2024-05-04,7:00 PM,2024-05-05,7am", {}),
        (DATES + "2024-05-04,1900,2024-05-05,700", {}),
        (DATES + "2024-05-04,19.00,2024-05-05,7h00", {}),
        (DATES + "45416,0.791666667,45417,0.291666667", {}),
        (DATES + "2024-05-04 00:00:00,1899-12-30 19:00:00,2024-05-05 00:00:00,07:00:00", {}),
        (DATES + "1,19:00,2,07:00", {}),
        ("exposure_date,Time,onset_date,Time\n2024-05-04,19:00,2024-05-05,07:00", {}),
        ("exposure,exposure_hour,onset,onset_hour\n2024-05-04,19,2024-05-05,7", {}),
        ("Date of meal,Time of meal,Date of onset,Time of onset\n1,19:00,2,07:00", {}),
        ("exposure,onset,onset time\n2024-05-04 19:00,2024-05-05,07:00", {}),
        (DATES + "4-May,19:00,5-May,07:00", {"year": 2024}),
        ("onset_date,onset_time\n2024-05-05,07:00", {"exposed_on": "2024-05-04 19:00"}),
        ("meal time,onset\n19:00,2024-05-05 07:00", {"exposed_on": "2024-05-04"}),
        (
            "Ate,Uhr,onset\n2024-05-04,19:00,2024-05-05 07:00",
            {"columns": {"exposure": "Ate", "exposure_time": "Uhr"}},
        ),
        (
            DATES + "2024-05-04,19:00,2024-05-05,07:00",
            {"columns": {"exposure": "exposure_date", "onset": "onset_date"}},
        ),
    ],
)
def test_a_time_of_day_may_have_its_own_column(read, text, options):
    np.testing.assert_allclose(delays(read(text, **options)), [0.5])


def test_a_blank_time_leaves_the_whole_day(read):
    study = read(DATES + "2024-05-04,,2024-05-05,07:00\n2024-05-04,19:00,2024-05-05,07:00")
    np.testing.assert_allclose(study.people.exposure, [[0, 1], [19 / 24] * 2])


def test_times_of_day_that_are_not_read_are_warned_of(read):
    (finding,) = read("exposure,onset,wann\n2024-05-04,2024-05-05,07:00").findings
    assert "onset_time=" in finding.action


LINE_LIST = """id,infected by,onset,age
a,,1,30
b,a,5,4
c,A,7,31
d,b,11,5
e,x,9,6
f,f,9,7
g,h,9,8
h,g,9,9
i,"a, b",9,10
j,k,9,11
k,a,,12
"""


def test_a_line_list_becomes_pairs_and_lists_the_rest(read):
    study = read(LINE_LIST)
    assert (study.people.ids, delays(study).tolist()) == (("b", "c", "d"), [4, 6, 6])
    reasons = {row.row: row.reason for row in study.skipped}
    assert sorted(reasons) == [2, *range(6, 13)]
    assert "no infector" in reasons[2]
    assert reasons[6] == reasons[10] == "the infector is not one id from the list"
    assert "own infector" in reasons[7]
    assert "each other" in reasons[8]
    assert "no usable onset" in reasons[11]


def test_an_infector_who_is_not_chosen_still_has_an_onset(read):
    study = read(LINE_LIST, where=("age=5",))
    assert (study.people.ids, delays(study).tolist(), study.skipped) == (("d",), [6], ())


def test_an_infectors_own_incubation_counts_once(read):
    people = read("case,infector_id,exposure,onset\n1,,0,4\n2,1,5,9\n3,1,,10").people
    assert people.ids == ("1", "2", "3")
    assert np.isnan(people.infector_exposure).all()
    np.testing.assert_array_equal(people.infector_onset[:, 0], [np.nan, 4, 4])


def test_sources_that_are_not_cases_leave_a_plain_list(read):
    study = read("id,infected by,exposure,onset\n1,travel,0,4\n2,work,5,9")
    assert (study.people.infector_onset, len(study.people.ids)) == (None, 2)


def households(header="hh,member,infected,onset", well="0,", count=6):
    rows = (f"{h},0,1,{9 * h}\n{h},1,{well}\n{h},2,1,{9 * h + 3}" for h in range(1, count + 1))
    return "\n".join([header, *rows])


def test_the_code_that_is_suggested_marks_each_households_first_case(read):
    (finding,) = read(households()).findings
    assert finding.blocking
    option = re.search(r"--index-case (\S+)\.", finding.action)[1]
    study = read(households(), index_case=option)
    assert (study.findings, study.people.index_case.tolist()) == ((), [True, False, False] * 6)


def test_a_code_that_marks_several_in_each_household_blocks(read):
    (finding,) = read(households(), index_case="infected=1").findings
    assert (finding.code, finding.blocking) == ("index_cases_uneven", True)


@pytest.mark.parametrize("well", ["0,-1", "0,0"])
def test_the_onset_that_all_the_uninfected_share_is_none(read, well):
    coded, blank = (read(households(well=each), index_case="member=0") for each in (well, "0,"))
    assert content_digest(coded) == content_digest(blank)


def test_ids_may_start_again_in_each_household(read):
    study = read(households("hh,id,infected,onset"), index_case="id=0")
    assert study.people.ids[2:4] == ("1-2", "2-0")


def test_vague_headers_are_read_only_where_their_cells_suit(read):
    published = read(
        "hhID,member,size,end,inf,onset\n1,0,3,15,1,8\n1,1,3,15,0,", index_case="member=0"
    )
    people = published.people
    assert (people.followed[0, 1], people.household_size[0], people.infected[1]) == (16, 3, 0)
    other = read("index,hh,size,infected,onset,end\n7,1,large,1,8,12\n8,1,large,0,,")
    assert set(other.headers) == {"household", "infected", "onset"}


def test_households_that_never_meet_are_moved_to_one_start(read):
    onset = aligned(read(households(), index_case="member=0")).people.onset[:, 0]
    np.testing.assert_array_equal(onset, [9, np.nan, 12] * 6)


def test_households_that_meet_move_together(read):
    contacts = "date,a,b\n10,a,c"
    study = read("id,household,onset\na,1,9\nb,1,\nc,2,14\nd,3,50", None, contacts)
    np.testing.assert_array_equal(aligned(study).people.onset[:, 0], [9, np.nan, 14, 9])


@pytest.mark.parametrize("separator", [" ", "\t", ",", ";"])
def test_rs_row_names_have_no_header(read, separator):
    text = '"pair" "delay"\n"1" 7 3\n"2" 8 2\n'.replace(" ", separator)
    assert delays(read(text)).tolist() == [3, 2]


def test_spaces_at_the_end_of_a_line_are_no_cell(read):
    assert delays(read('"pair" "delay" \n"1" 7 3  \n  \n"2" 8 2\n')).tolist() == [3, 2]


def test_a_dataframe_may_hold_lists():
    frame = pd.DataFrame({"delay": [3, 4], "symptoms": [["cough"], None]})
    assert delays(of_frame(frame)).tolist() == [3, 4]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("delay (hours)\n12", {"unit": "days"}, "--unit is days, but its numbers are in hours"),
        ("exposure,onset\n2021-03-01,2021-03-04", {"unit": "hours"}, "none of its times"),
        ("Times in hours\nid,delay\na,12", {}, "also speaks of hours"),
        ("delay\n12\n14 h", {}, "also speaks of hours"),
        ("exposure,onset (hours)\n0,12", {}, "'exposure' has no unit"),
        ("Incubation (min)\n30", {}, "also speaks of minutes"),
        ("delay,unit\n12,hours\n2,days", {}, "row 3.*not the unit of the other rows"),
        (DATES + "4/5,19:00,5/5,07:00", {}, "row 2.*--year"),
        (DATES + "1,19:00,2,25:00", {}, "row 2.*no such time"),
        (DATES + "1,19:00,2,midnight", {}, "00:00 or 24:00"),
        ("exposure,onset\n19:00,2024-05-05", {}, "--exposed-on"),
        ("exposure,onset\n1,4", {"exposed_on": "1"}, "already dates the exposures"),
        ("id,source_id,onset\n1,,3", {"columns": {"exposure": "source_id"}}, "a column of ids"),
        ("infector,onset\n1,3", {}, "no column has the ids"),
        ("id,infector,onset\n1,x,3", {}, "holds no id"),
        ("delay\n3", {"index_case": "delay=3"}, "needs a household column"),
        ("hh,onset\n1,3\n1,", {}, "--index-case"),
        ("hh,index_case,onset\n1,A,3\n1,B,", {}, "row 2.*--index-case COLUMN=VALUE"),
        (households(), {"index_case": "member=9"}, "no row has '9'"),
        (households(), {"covariates": ("member",)}, "list of cases or pairs"),
        ("delay\n3", {"covariates": ("age",)}, "no column 'age' for --covariate"),
        ("delay,age\n3,30\n4,999", {"covariates": ("age",)}, "--missing=999"),
        ("days_since_onset,tested,positive\n", {}, "no rows under the header"),
        ("id,delay\n1,2,5\n2,3,5", {}, "3 cells under 2 headers"),
    ],
)
def test_what_could_be_misread_is_refused(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    "column",
    ["infector_code", "contacts", "contact_id", "exposed", "travel", "hospital_days", "fever"],
)
def test_no_suggestion_reads_ids_counts_or_answers_as_days(folder, capsys, column):
    values = (0, 1, 1) if column in ("exposed", "travel", "fever") else (2, 5, 3)
    rows = (f"{value},2021-03-0{day},2021-03-1{day}" for day, value in enumerate(values, 1))
    path = folder({"cases.csv": "\n".join([f"{column},Bitten on,Fell ill", *rows])})
    assert main(["check-study", str(path)]) == 2
    options = shlex.split(re.search(r"options are (.*?)\. Name", capsys.readouterr().err)[1])
    assert options == ["--column", "onset=Fell ill", "--column", "exposure=Bitten on"]
