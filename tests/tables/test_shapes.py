"""Counts, delays, pairs, assays and strata: what each means, however it was saved."""

import csv
import gzip
import io
from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import pytest

from epipool.errors import InputError
from epipool.tables import ReadOptions, read_study
from epipool.tables.assemble import assemble_study
from epipool.tables.digest import content_digest
from epipool.tables.frames import frame_source

ONSETS = "id,onset\na,0\nb,1\n"


def results_of(study):
    tests, people = study.tests, study.people
    lags = tests.time - people.onset[tests.person].mean(axis=1)
    rows = zip(lags, tests.kind, tests.positive, people.counts[tests.person], strict=True)
    return sorted((float(lag), kind, bool(up), int(count)) for lag, kind, up, count in rows)


def delays_of(study):
    return (study.people.onset - study.people.exposure[:, ::-1] + [1, -1]).tolist()


def test_a_count_of_zero_is_no_case_and_a_blank_is_listed(read):
    study = read('delay,Frequency\n2,"1,200"\n3,0\n4,\n5,2\n')
    assert study.people.counts.tolist() == [1200, 2]
    assert [(row.row, row.reason) for row in study.skipped] == [(4, "no count")]


def test_delays_stand_for_dates(read):
    assert delays_of(read("incubation period (days)\n0\n4 days\n")) == [[0, 0], [4, 4]]
    assert delays_of(read("delay_min,delay_max\n2,5\n3,>\n", missing=(">",)))[0] == [2, 5]
    assert read("delay\n1.5\n3\n").people.onset.tolist() == [[1.5, 1.5], [3, 3]]
    dated = read("exposure date,delay,obs_date\n10,4,20\n").people
    assert (dated.onset.tolist(), dated.followed[0, 1]) == ([[14, 15]], 20)
    assert delays_of(read("exposure date,onset,delay\n0,4,9\n")) == [[4, 4]]


def test_pairs_and_serial_intervals(read):
    pairs = read("Infector onset,Infectee onset,infectee_exposure_end\n5,3,2\n4,9,\n,6,4\n").people
    np.testing.assert_array_equal(pairs.infector_onset, [[5, 6], [4, 5], [np.nan] * 2])
    serial = read("serial interval,n\n-2,1\n5,3\n").people
    assert (serial.onset - serial.infector_onset)[:, 0].tolist() == [-2, 5]
    assert np.isnan(serial.exposure).all()
    study = read("infector_exposure,infector_onset,infectee_onset\n5,3,9\n5,8,5\n5,8,9\n")
    assert [row.row for row in study.skipped] == [2, 3]


def test_counts_of_tests_alone_or_beside_cases(read):
    counts = "days_since_onset,tested,positive\n-1,4,1\n3,5,5\n6,0,\n"
    expected = [(-1, "test", False, 3), (-1, "test", True, 1), (3, "test", True, 5)]
    assert results_of(read(counts)) == expected
    assert results_of(read("dpo,pos,neg\n-1,1,3\n3,5,0\n")) == expected
    beside = read("delay\n4\n", counts)
    assert (results_of(beside), delays_of(beside)[0]) == (expected, [4, 4])


def test_a_row_for_each_test_with_its_persons_onset(read):
    apart = read(ONSETS, "id,date,result\na,2,pos\na,5,neg\nb,2,pos\n")
    together = read("id,onset,swab date,result\na,0,2,pos\na,0,5,neg\nb,1,2,pos\n")
    since = read(ONSETS, "id,days since onset,result\na,2,pos\na,5,neg\nb,1,pos\n")
    assert content_digest(together) == content_digest(since) == content_digest(apart)
    assert not read("id,exposure date,onset,test date,result\na,0,4,5,pos\n").tests.kind


def test_several_assays_in_a_row(read):
    tests = "id,date,PCR Ct,LFT result,Panbio\na,2,21.5,pos,neg\nb,2,Undetermined,,neg\n"
    assert results_of(read(ONSETS, tests, ct_below=35)) == [
        (1, "pcr", False, 1),
        (2, "lft", True, 1),
        (2, "pcr", True, 1),
    ]
    named = read(ONSETS, tests, assays=("antigen=Panbio",))
    assert set(named.tests.kind) == {"antigen"}
    assert "'LFT result' was not read" in " ".join(map(str, named.findings))


def test_ct_values(read):
    cells = ["34.9", "35", "0", ">40", "<20", "negative", "ND", "99"]
    tests = "id,date,ct\n" + "".join(f"a,{day},{cell}\n" for day, cell in enumerate(cells))
    assert read(ONSETS, tests, ct_below=35).tests.positive.tolist() == [1, 0, 0, 0, 1, 0, 0, 0]
    assert "blanks" in read(ONSETS, "id,date,ct\na,1,22\na,2,\n", ct_below=35).findings[0].message


def test_filters_and_strata(read):
    people = "id,delay,Variant,site\n1,3,Delta,x\n2,4,delta ,y\n3,5,BA.1,x\n4,?!,BA.2,z\n5,6,,x\n"
    assert read(people, where=("variant=delta",)).people.ids == ("1", "2")
    assert read(people, where=("variant=BA*", "variant=", "site!=z")).people.ids == ("3", "5")
    strata = read(people, where=("site!=z",), by="variant").strata
    assert {name: each.people.ids for name, each in strata.items()} == {
        "BA.1": ("3",),
        "Delta": ("1", "2"),
        "(blank)": ("5",),
    }


def test_a_filter_or_a_stratum_takes_its_tests_and_contacts_along(read):
    people = "id,onset,arm\na,0,x\nb,1,y\nc,2,y\n"
    tests = "id,date,result,swab\na,2,pos,nose\nb,2,neg,nose\nc,3,pos,throat\n"
    assert results_of(read(people, tests, where=("arm=x",))) == [(2, "test", True, 1)]
    assert read(people, tests, by="swab").strata["throat"].people.ids == ("c",)
    contacts = "date,a,b\n0,a,b\n0,b,c\n"
    for study in (
        read(people, tests, contacts, where=("arm=y",)),
        read(people, tests, contacts, by="arm").strata["y"],
    ):
        assert (study.contacts.a.tolist(), study.contacts.b.tolist()) == ([0], [1])
        assert "1 contact with people who were not chosen" in study.findings[0].message


def test_a_likely_typo_can_be_kept(read):
    people = "delay\n4\n5\n6\n370\n"
    assert "--keep-long-delays" in read(people).skipped[0].reason
    assert len(read(people, keep_long_delays=True).people.ids) == 4


@pytest.mark.parametrize("header", ["weight", "total cases", "relative_obs_time", "censored"])
def test_a_column_that_could_change_the_answer_is_warned_of(read, header):
    assert f"{header!r} was not read" in read(f"delay,{header}\n4,2\n").findings[0].message


@pytest.mark.parametrize("clock", ["T00:00:00+02:00", " 12:00", "T00:00:00.000Z"])
def test_one_time_of_day_throughout_is_no_time(read, clock):
    rows = "".join(f"2021-03-0{day}{clock},2021-03-0{day + 2}{clock}\n" for day in (1, 2, 3))
    study = read("exposure date,onset\n" + rows)
    assert (delays_of(study), study.origin) == ([[2, 2]] * 3, date(2021, 3, 1))


@pytest.mark.parametrize(
    ("tables", "options", "message"),
    [
        (["n,delay\n1,4\n2,5\n3,4\n4,6\n"], {}, "seems to number the rows"),
        (["delay,n\n4,2.5\n"], {}, "is not a count"),
        (["delay,n\n4,1.000\n"], {}, "could be thousands"),
        (["delay\n4\n999\n"], {}, "--missing=999"),
        (["delay,obs_date\n4,20\n"], {}, "a cut-off needs a date"),
        (["id,onset,n\na,0,2\n", "id,date,result\na,1,pos\n"], {}, "cannot have a count"),
        (["days_since_onset,tested,positive\n1,2,3\n"], {}, "more are positive than were tested"),
        (["day,n,test_pos\n1,4,3\n"], {}, "--column days_since_onset=day"),
        ([ONSETS, "id,date,result\na,1,>30\n"], {"ct_below": 35}, "either side of --ct-below"),
        ([ONSETS, "id,date,result\na,1,4500\n"], {"ct_below": 35}, "is not a Ct value"),
        ([ONSETS, "id,date,result,ct\na,1,pos,20\n"], {"ct_below": 35}, "no result is a Ct"),
        (["delay,arm\n4,x\n"], {"where": ("arm=y",)}, "no row has 'y' in 'arm', only 'x'"),
        (["delay,arm\n4,x\n"], {"by": "age"}, "no column 'age' for --by, only 'delay', 'arm'"),
        (
            ["Bitten,Fell sick\n2021-03-01,2021-03-09"],
            {},
            "has 'Bitten', 'Fell sick'.*--column onset='Fell sick'",
        ),
        (["t_s1,t_s2\n3,8"], {}, "infector_onset=t_s1 --column infectee_onset=t_s2"),
    ],
)
def test_a_mistake_is_named(read, tables, options, message):
    with pytest.raises(InputError, match=message):
        read(*tables, **options)


DAY = [date(2021, 3, day) for day in range(13, 29)]
SHAPES = {
    "counts": [["pdate_lwr", "sdate_lwr", "n"], [DAY[0], DAY[4], 1250], [DAY[1], DAY[9], 3]],
    "delays": [["delay_min", "delay_max", "count"], [1.5, 2.25, 2], [3, None, 7], [4, 4, 1]],
    "pairs": [
        ["infector_onset", "infectee_onset", "infector_exposure_end"],
        [DAY[5], DAY[3], DAY[0]],
        [DAY[4], DAY[9], None],
    ],
    "serial": [["serial_interval", "n"], [-2, 3], [0, 1], [7, 12]],
    "positives": [
        ["kind", "days_since_onset", "tested", "positive"],
        ["pcr", -1, 1200, 300],
        ["lft", 4, 9, 0],
    ],
    "assays": [
        ["id", "onset", "date", "pcr_ct", "antigen"],
        ["a", DAY[2], DAY[3], 21.5, "positive"],
        ["a", DAY[2], DAY[9], 38.25, None],
        ["b", DAY[4], DAY[4], 40, "negative"],
    ],
}


def as_text(rows, cell=str, separator=",", encoding="utf-8", quoting=csv.QUOTE_MINIMAL, blank=""):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, quoting=quoting)
    writer.writerows([blank if each is None else cell(each) for each in row] for row in rows)
    return text.getvalue().encode(encoding)


def german(cell):
    if isinstance(cell, date):
        return f"{cell:%d.%m.%Y}"
    return cell if isinstance(cell, str) else f"{cell:,}".translate(str.maketrans(",.", ".,"))


def american(cell):
    return (
        f"{cell:%m/%d/%y}"
        if isinstance(cell, date)
        else cell
        if isinstance(cell, str)
        else f"{cell:,}"
    )


def as_floats(cell):
    return (
        f"{cell}T00:00:00Z"
        if isinstance(cell, date)
        else cell
        if isinstance(cell, str)
        else float(cell)
    )


def as_workbook(rows):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in [["Table 1"], [], *rows]:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


SAVERS = {
    "german": lambda rows: as_text(rows, german, ";", "cp1252"),
    "american": lambda rows: as_text(rows, american, encoding="utf-8-sig"),
    "floats": lambda rows: as_text(rows, as_floats, blank="NaN"),
    "r": lambda rows: as_text(
        [[n or "", *row] for n, row in enumerate(rows)], quoting=csv.QUOTE_ALL, blank="NA"
    ),
    "utf-16": lambda rows: as_text(rows, separator="\t", encoding="utf-16"),
    "titled": lambda rows: as_text([[h.replace("_", " ").title() for h in rows[0]], *rows[1:]]),
    "turned": lambda rows: as_text([row[::-1] for row in rows]),
    "minus": lambda rows: as_text(rows).replace(b"\n-", "\n\N{MINUS SIGN}".encode()),
    "total": lambda rows: as_text([*rows, [], ["Total", *[None] * (len(rows[0]) - 2), 1253]]),
    "gzip": lambda rows: gzip.compress(as_text(rows)),
    "workbook": as_workbook,
}


@pytest.mark.parametrize("saver", [*SAVERS, "frame"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_shape_means_the_same_however_it_was_saved(folder, shape, saver):
    rows, options = SHAPES[shape], ReadOptions(ct_below=35 if shape == "assays" else None)
    clean = read_study(folder({"study.csv": as_text(rows)}), options)
    if saver == "frame":
        source = frame_source("people", pd.DataFrame(rows[1:], columns=rows[0]))
        resaved = assemble_study({"people": source}, [], options)
    else:
        resaved = read_study(folder({"study.csv": SAVERS[saver](rows)}), options)
    assert not clean.skipped
    assert results_of(resaved) == results_of(clean)
    assert content_digest(resaved) == content_digest(clean) or shape == "positives"
