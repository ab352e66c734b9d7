"""What cells and headers mean, against values worked out by hand."""

from datetime import date

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from epipool.errors import InputError
from epipool.records import NO, NO_HOUSEHOLD, UNKNOWN, YES

NAN = np.nan
CONTACTS = "date,a,b\n"


def windows(study):
    return np.hstack([study.people.exposure, study.people.onset]).tolist()


def test_a_whole_study(read):
    study = read(
        "id,onset,exposure_start,exposure_end,followed_from,followed_to,infected,index_case\n"
        "ann,2021-03-05,2021-02-28,2021-03-01,2021-03-01,2021-03-10,yes,yes\n"
        "bo,,,,2021-03-02,,no,\n"
        "cy,2021-03-07 06:00,,2021-03-03,,,,no\n",
        "id,date,kind,result\ncy,2021-03-08, PCR ,Pos\nbo,2021-03-01 18:00,pcr.,not detected\n",
        "date,a,b,weight,known\n2021-03-02,cy,ann,2.5,yes\n2021-03-03,bo,cy,,\n",
    )
    people, tests, contacts = study.people, study.tests, study.contacts
    assert (study.origin, people.ids) == (date(2021, 2, 28), ("ann", "bo", "cy"))
    assert_array_equal(people.exposure, [[0, 2], [NAN, NAN], [NAN, 4]])
    assert_array_equal(people.onset, [[5, 6], [NAN, NAN], [7.25, 7.25]])
    assert_array_equal(people.followed, [[1, 11], [2, NAN], [NAN, NAN]])
    assert people.infected.tolist() == [YES, NO, UNKNOWN]
    assert people.index_case.tolist() == [True, False, False]
    assert (tests.person.tolist(), tests.time.tolist()) == ([2, 1], [8.5, 1.75])
    assert (tests.kind, tests.positive.tolist()) == (("pcr", "pcr"), [True, False])
    assert (contacts.a.tolist(), contacts.b.tolist()) == ([2, 1], [0, 2])
    assert (contacts.time.tolist(), contacts.weight.tolist()) == ([2.5, 3.5], [2.5, 1])
    assert contacts.known.tolist() == [True, False]


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ("exposure_start,exposure_end,onset\n-2,0,6", [-2, 1, 6, 7]),
        ("exposure_start,exposure_end,onset\n-2.0,0.0,6.0", [-2, 1, 6, 7]),
        ("exposure_start,exposure_end,onset\n0,1,2.5", [0, 1, 2.5, 2.5]),
        ("Exposure date,Onset from,Onset to\n1,4,5", [1, 2, 4, 6]),
        ("EL,ER,SL,SR\n0,0,2,3", [0, 0, 2, 3]),
        ("EL,ER,SL,SR,onset,exposure_end\n0,1,2,3,rubbish,9", [0, 1, 2, 3]),
        ("EL,ER,SL,SR\n2020-01-01,2020-01-02   12:00:00,2020-01-04,2020-01-05", [0, 1.5, 3, 4]),
        ("pdate_lwr,pdate_upr,sdate_lwr,sdate_upr\n0,1,4,6", [0, 1, 4, 6]),
        ("pdate_lwr,sdate_lwr\n2020-01-01,2020-01-05", [0, 1, 4, 5]),
        ("Sl.,ER,exposure date,onset\n1,yes,3,8", [3, 4, 8, 9]),
        ("exposureStart,Last day of exposure,Date of symptom onset\n0,1,5", [0, 2, 5, 6]),
        ("exposure date,Onset (day),time to onset,symptoms\n0,5,99,yes", [0, 1, 5, 6]),
        ("exposure_start,exposure_end,onset\n-Inf,NA,6\n0,Inf,6", [0, NAN, 6, 7]),
    ],
)
def test_windows(read, table, expected):
    assert_array_equal(windows(read(table)), [expected])


def test_obs_date_excludes_its_own_day_and_followed_to_does_not(read):
    rows = "\n2020-01-01,2020-01-05,2020-01-11"
    assert read("pdate_lwr,sdate_lwr,obs_date" + rows).people.followed[0, 1] == 10
    assert read("exposure_end,onset,followed_to" + rows).people.followed[0, 1] == 11


@pytest.mark.parametrize(
    "written",
    [
        *(
            "2021/3/14",
            "2021.03.14",
            "20210314",
            "14/03/2021",
            "3/14/2021",
            "3/14/21",
            "14.03.2021",
        ),
        *("14 Mar 2021", "14-MAR-21", "14mar2021", "March 14th, 2021", "Sun, 14 March 2021"),
        *("44269", "2021年3月14日", "\uff12\uff10\uff12\uff11-03-14"),
    ],
)
def test_spellings_of_a_date(read, written):
    assert windows(read(f'exposure date,onset\n2021-03-10,"{written}"')) == [[0, 1, 4, 5]]


@pytest.mark.parametrize(
    "written",
    [
        *("2021-03-14T18:00", "2021-03-14 18:00:00.000Z", "2021-03-14 6:00 PM", "44269.75"),
        *("2021-03-15T03:00+09:00", "2021-03-14 13:00:00 -0500", "14MAR2021:18:00:00"),
    ],
)
def test_spellings_of_an_instant(read, written):
    assert windows(read(f"exposure date,onset\n2021-03-10,{written}")) == [[0, 1, 4.75, 4.75]]


def test_midnight_beside_other_times_is_an_instant_unless_whole_days_are_asked_for(read):
    table = "exposure date,onset\n2021-03-10 00:00:00,2021-03-14 12:00:00"
    assert windows(read(table)) == [[0, 0, 4.5, 4.5]]
    assert windows(read(table, whole_days=True)) == [[0, 1, 4.5, 4.5]]
    assert windows(read(table.replace("12:00", "00:00"))) == [[0, 1, 4, 5]]


def test_an_ambiguous_day_and_month_is_asked_about(read):
    table = "exposure date,onset\n01/01/2021,01/02/2021"
    with pytest.raises(InputError, match=r"row 2.*'01/02/2021'.*--day-first.*--month-first"):
        read(table)
    assert read(table, date_order="day-first").people.onset[0, 0] == 31
    assert read(table, date_order="month-first").people.onset[0, 0] == 1


def test_one_date_settles_the_order_for_its_file_only(read):
    people = "id,exposure date,onset\nx,01/02/2021,13/02/2021"
    assert read(people).origin == date(2021, 2, 1)
    with pytest.raises(InputError, match=r"tests\.csv, row 2.*--day-first"):
        read(people, "id,date,result\nx,02/03/2021,pos")


def test_a_short_year_that_could_come_first_is_asked_about(read):
    with pytest.raises(InputError, match=r"2005-03-21 \(--day-first\) or 2021-03-05 \(--year"):
        read("exposure date,onset\n21/03/05,21/03/09")


@pytest.mark.parametrize(
    ("weights", "options", "expected"),
    [
        (["1,5", "1,125"], {}, [1.5, 1.125]),
        (["1.125", "2"], {}, [1.125, 2]),
        (["0,125", "1.234,5", "1\xa0234,5"], {}, [0.125, 1234.5, 1234.5]),
        (["1,234.5", "2.5E-1"], {}, [1234.5, 0.25]),
        (["1,125"], {"decimal": ","}, [1.125]),
        (["1,125"], {"decimal": "."}, [1125]),
        (["1,125"], {}, "--decimal"),
        (["1,5", "1.125"], {}, "--decimal"),
        (["1,5"], {"decimal": "."}, "decimal mark"),
        (["-1"], {}, "negative"),
        (["inf"], {}, "not a number"),
        (["1e999"], {}, "too large"),
    ],
)
def test_numbers(read, weights, options, expected):
    contacts = "date;a;b;weight\n" + "".join(f"0;x;y;{weight}\n" for weight in weights)
    if isinstance(expected, str):
        with pytest.raises(InputError, match=rf"contacts\.csv, row \d.*{expected}"):
            read("id\nx\ny", contacts=contacts, **options)
    else:
        assert_allclose(read("id\nx\ny", contacts=contacts, **options).contacts.weight, expected)


@pytest.mark.parametrize(
    ("results", "expected"),
    [
        (["+", "-"], [True, False]),
        (["1", "0", "TRUE", "False"], [True, False, True, False]),
        (["Detected", "-", "NEG", "void", "n/a"], [True, False]),
    ],
)
def test_results(read, results, expected):
    tests = "id,date,result\n" + "".join(f"x,{day},{text}\n" for day, text in enumerate(results))
    study = read("id,onset\nx,1", tests)
    assert study.tests.positive.tolist() == expected
    assert [row.reason for row in study.skipped] == ["no result"] * (len(results) - len(expected))


def test_ids_match_loosely_only_where_one_person_fits(read):
    study = read("id\n007\np1\nNA\nab\nAB", contacts=CONTACTS + "0,7.0,P1\n0,NA,AB")
    assert (study.contacts.a.tolist(), study.contacts.b.tolist()) == ([0, 2], [1, 4])
    with pytest.raises(InputError, match="'Ab' is an unknown person"):
        read("id\nx\nab\nAB", contacts=CONTACTS + "0,x,Ab")


def test_mapped_columns_win_and_can_be_ignored(read):
    table = "EL,ER,SL,SR,Fell ill,infected\n0,1,2,3,8,maybe"
    study = read(table, columns={"onset": "fell ILL", "infected": ""})
    assert windows(study) == [[0, 1, 8, 9]]
    assert "onset from 'Fell ill'" in " ".join(study.readings)


def test_impossible_cases_are_listed_by_row(read):
    study = read(
        "Cases\n\nid,exposure_start,exposure_end,onset_start,onset_end,followed_to,infected\n"
        "same day,5,5,5,5,,\n"
        "a,5,6,4,4,,\nb,6,5,9,9,,\n\nc,1,2,,,,\nd,1,2,4,,,\ne,,,4,4,,\nf,1,2,9,9,8,\ng,1,2,4,4,,no\n"
        "last day,1,9,8,8,8,\ntested,,,,,,\n",
        "id,date,result\na,6,pos\ntested,6,pos\nd,6,",
    )
    assert study.people.ids == ("same day", "last day", "tested")
    assert (study.people.infected == YES).all()
    assert study.tests.person.tolist() == [2]
    assert [(row.file, row.row, row.reason) for row in study.skipped] == [
        ("people.csv", 5, "negative delay: onset is not after exposure"),
        ("people.csv", 6, "exposure ends before it starts"),
        ("people.csv", 8, "no onset and no test"),
        ("people.csv", 9, "no latest date for onset, and no test"),
        ("people.csv", 10, "no exposure window and no test"),
        ("people.csv", 11, "onset is after the end of follow-up"),
        ("people.csv", 12, "marked as not infected, in a list of cases"),
        ("tests.csv", 2, "the person's own row was left out"),
        ("tests.csv", 4, "no result"),
    ]


def test_contacts_follow_their_people_when_one_is_left_out(read):
    study = read(
        "id,exposure_start,onset\nw,9,2\nx,,\ny,,",
        contacts="date,a,b,weight\n0,w,x,1\n0,x,x,1\n1,x,y,0\n,x,y,1\n2,y,x,1\n3,,x,1",
    )
    assert [study.people.ids[i] for i in (*study.contacts.a, *study.contacts.b)] == ["y", "x"]
    assert [row.row for row in study.skipped if row.file == "contacts.csv"] == [2, 3, 4, 5, 7]


def test_meetings_listed_from_both_sides_are_remarked_on(read):
    study = read("id\nx\ny", contacts=CONTACTS + "0,x,y\n0,y,x")
    assert "a pair is repeated on the same date in row 3" in " ".join(study.readings)


CASES = "id,exposure date,onset\n"


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ([CASES + "x,0,5\ny,0,5\nx,0,6"], r"people.csv, row 4: duplicate id 'x', first in row 2"),
        ([CASES + "x,0,5", "id,date,result\nz,1,+\nx,1,+\nq,1,+"], r"row 2.*unknown.*also row 4"),
        ([CASES + "x,0,5", None, CONTACTS + "1,x,z"], r"contacts.csv, row 2, column 'b'.*unknown"),
        ([CASES + "x,0,5", "id,date,result\nx,1,ND"], r"row 2.*'ND' is not positive or negative"),
        ([CASES + "x,0,5", "id,date,result\nx,1,pos\nx,2,-"], r"row 3.*negative or blank"),
        ([CASES + "x,0,5", "id,when,result\nx,1,pos"], r"row 1: no column for date.*tests.date="),
        ([CASES + "x,0,5", "id,date,result\nx,2021-01-01,+"], r"is a date, but.*day numbers"),
        ([CASES + "x,2021-02-20,2021-02-30"], r"row 2, column 'onset'.*not a date"),
        ([CASES + "x,2021-02-20,0021-02-25"], r"row 2, column 'onset'.*not a date"),
        ([CASES + "x,2021-02-20,2021-02-25 25:00"], r"row 2.*time of day"),
        ([CASES + "x,2021-02-20,5"], r"row 2.*'5' is a day number"),
        ([CASES + "x,13/02/2021,02/20/2021"], r"month-first, but '13/02/2021' in row 2"),
        ([CASES + "x,0,about 5"], r"row 2.*'about 5' is not a date"),
        ([CASES + "x,0,#DIV/0!"], r"row 2.*not a date"),
        ([CASES + "x,0,5\ny,1,999"], r"row 3.*--missing=999"),
        ([CASES + "x,0,5,5"], r"row 2: 4 cells under 3 headers"),
        ([CASES + 'x,0,5\n"y,0,5\nz,0,5'], r"row 3: a quotation mark"),
        ([CASES + "x,5,0"], r"no row can be used \(row 2: negative delay"),
        ([CASES], "no rows"),
        ([""], "empty"),
        (["1,0,5\n2,0,6"], "no header"),
        (["id,ill\n1,5"], r"no column for onset.*ignored 'ill'"),
        (["onset date,symptom onset\n1,2"], r"'onset date'.*'symptom onset'.*--column"),
        (["id,onset (self-reported)\nx,1", None, CONTACTS], r"row 1: is 'onset.*the onset date"),
        ([CASES + "x,0,5", "id,date,result\n,1,+"], r"tests.csv: no row can be used"),
        (["onset\n1", "id,date,result\n1,1,+"], "no column for id"),
    ],
)
def test_mistakes_name_the_place_and_cause(read, tables, message):
    with pytest.raises(InputError, match=message):
        read(*tables)


def test_a_mistyped_year_is_listed_but_a_slow_disease_is_not(read):
    assert [row.row for row in read(CASES + "x,0,5\ny,1,371\nz,2,9").skipped] == [3]
    assert not read(CASES + "x,0,50\ny,1,371\nz,2,90").skipped
    study = read("id\nx\ny", contacts=CONTACTS + "1,x,y\n-363,x,y\n2,x,y")
    assert "364 days separate row 3 from the rest" in " ".join(study.readings)


def test_a_stated_placeholder_is_blank(read):
    assert read(CASES + "x,0,5\ny,1,999", missing=("999",)).people.ids == ("x",)


def test_households_and_their_sizes(read):
    people = read(
        "id,onset,HH ID,Household size\na,3,Elm 1,3\nb,,elm 1 ,\nc,,7.0,\nd,,7,\ne,,,2\nf,,,\n",
        contacts=CONTACTS,
    ).people
    assert people.household.tolist() == [0, 0, 1, 1, 2, NO_HOUSEHOLD]
    assert people.household_size.tolist() == [3, 3, 2, 2, 2, 0]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("a,3,x,1\nb,,x,1\n", "row 2: household_size is 1, but 2 people are listed"),
        ("a,3,x,2\nb,,x,3\n", "row 2: household_size is 2, and 3 for a housemate"),
        ("a,3,x,2.5\n", "row 2.*not a number of people"),
    ],
)
def test_a_size_that_cannot_be_right_is_named(read, rows, cause):
    with pytest.raises(InputError, match=cause):
        read("id,onset,household,household_size\n" + rows, contacts=CONTACTS)
