"""The same study, saved in other ways."""

import csv
import gzip
import io
import re
import unicodedata
from datetime import datetime

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from openpyxl import Workbook

from epipool.errors import InputError
from epipool.tables import ReadOptions, limits, read_study
from epipool.tables.digest import content_digest

STUDY = {
    "people.csv": "id,onset,followed_to,infected\n"
    "Zoë,2021-03-05,2021-03-30,yes\nJosé,2021-03-14,2021-03-30,\n7,,2021-03-25,no\n",
    "tests.csv": "id,date,kind,result\n"
    "Zoë,2021-03-06,pcr,positive\n7,2021-03-16 09:30,antigen,negative\n",
    "contacts.csv": "date,a,b,weight,known\n"
    "2021-03-04,Zoë,José,1.125,1\n2021-03-15,7,José,0.25,0\n",
}


def each_line(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


def header(change):
    return lambda text: change(text[: text.index("\n")]) + text[text.index("\n") :]


def dates(pattern):
    return lambda text: re.sub(r"(\d{4})-(\d\d)-(\d\d)", pattern, text)


def workbook(sheets):
    def typed(cell):
        for kind in (float, lambda text: datetime.fromisoformat(text)):
            try:
                value = kind(cell)
            except ValueError:
                continue
            return value.date() if isinstance(value, datetime) and ":" not in cell else value
        return cell or None

    book = Workbook()
    book.remove(book.active)
    for title, text in sheets.items():
        sheet = book.create_sheet(title)
        for row in csv.reader(io.StringIO(text)):
            sheet.append([typed(cell) for cell in row])
    book.save(saved := io.BytesIO())
    return saved.getvalue()


RESAVED = {
    **{
        encoding: lambda text, encoding=encoding: text.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "gzip": lambda text: gzip.compress(text.encode()),
    "xlsx": lambda text: workbook({"Read me": "Collected in March", "Sheet2": "Title\n\n" + text}),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: text.replace(",", "\t"),
    "decimal comma": lambda text: "sep=;\n" + text.replace(",", ";").replace(".", ","),
    "spaces": lambda text: text.replace(",", " , "),
    "quoted": each_line(lambda line: '"' + line.replace(",", '","') + '"'),
    "reversed": each_line(lambda line: ",".join(reversed(line.split(",")))),
    "trailing separator": each_line(lambda line: line + ","),
    "title": lambda text: 'Onset study; "March" export\nDate,2021-04-01\n\n' + text,
    "blank rows": lambda text: text.replace("\n", "\n,,\n  \n"),
    "footer": lambda text: "```csv\n" + text + "Total,3\nSource: the clinic\n```\n",
    "units": header(lambda line: line + "\n(text),(yyyy-mm-dd)"),
    "dashes": header(lambda line: line + "\n-,-,-,-"),
    "repeated header": lambda text: text + text.splitlines()[0],
    "header words": header(lambda line: line.upper().replace("_", " ")),
    "capitals": lambda text: re.sub("pcr|yes|positive", lambda word: word[0].upper(), text),
    "missing values": lambda text: text.replace(",,", ",#N/A,").replace(",\n", ",NA\n"),
    "decomposed accents": lambda text: unicodedata.normalize("NFD", text),
    "day first": dates(r"\3.\2.\1"),
    "month first": dates(r"\2/\3/\1"),
}


@pytest.mark.parametrize("name", STUDY)
@pytest.mark.parametrize("change", RESAVED)
def test_a_resaved_table_reads_the_same(folder, name, change):
    study = read_study(folder(STUDY | {name: RESAVED[change](STUDY[name])}))
    assert content_digest(study) == content_digest(read_study(folder(STUDY)))
    assert not study.skipped


def test_the_digest_sees_every_cell_but_not_the_order_of_rows(folder):
    def digest(change):
        return content_digest(read_study(folder({n: change(t) for n, t in STUDY.items()})))

    edits = [("", ""), ("03-05", "03-06"), ("03-25", "03-26"), (",no", ","), ("09:30", "09:31")]
    edits += [("pcr", "lamp"), ("negative", "positive"), ("0.25", "0.5"), (",1\n", ",0\n")]
    edits += [("Zoë", "Zoe"), ("15,7", "15,Zoë"), ("03-04", "03-03")]
    assert len({digest(lambda text, edit=edit: text.replace(*edit)) for edit in edits}) == len(
        edits
    )
    backwards = digest(lambda text: "\n".join(text.split("\n")[:1] + text.split("\n")[:0:-1]))
    assert backwards == digest(str)


def test_one_workbook_can_hold_the_three_tables(folder):
    book = workbook({name.removesuffix(".csv").title(): text for name, text in STUDY.items()})
    study = read_study(folder({"study.xlsx": book}) / "study.xlsx")
    assert content_digest(study) == content_digest(read_study(folder(STUDY)))


CASES = "id,exposure_end,onset\nx,0,5\n"


def test_two_likely_sheets_are_asked_about(folder):
    path = folder({"a.xlsx": workbook({"2020": CASES, "2021": CASES.replace("x,", "y,")})})
    with pytest.raises(InputError, match=r"'2020', '2021'.*--sheet"):
        read_study(path)
    assert read_study(path, ReadOptions(sheet="2021")).people.ids == ("y",)
    with pytest.raises(InputError, match="no sheet '2022'"):
        read_study(path, ReadOptions(sheet="2022"))


def test_a_workbook_of_midnights_holds_dates(read):
    study = read(workbook({"x": "exposure_end,onset\n2021-03-01 00:00,2021-03-05 00:00"}))
    assert study.people.onset.tolist() == [[4, 5]]


def test_a_formula_never_calculated_is_not_a_blank(read):
    with pytest.raises(InputError, match=r"row 3.*FORMULA"):
        read(workbook({"x": CASES + "y,=B2+1,6"}))


@pytest.mark.parametrize(("encoding", "name"), [("cp1251", "Мария"), ("gbk", "王芳")])
def test_other_scripts_need_their_encoding_only_where_they_are_used(read, encoding, name):
    table = CASES.replace("x,", f"{name},").encode(encoding)
    with pytest.raises(InputError, match=r"row 2.*--encoding"):
        read(table)
    assert read(table, encoding=encoding).people.ids == (name,)
    assert read(table.replace(b"id,", b"name,")).people.ids == ("1",)


@pytest.mark.parametrize("name", ["People.CSV", "cases.tsv", "my export.csv.gz"])
def test_a_folder_with_one_table(folder, name):
    files = {name: CASES, "README.txt": "Notes", "~$people.xlsx": "lock", "._people.csv": "x"}
    assert read_study(folder(files)).people.ids == ("x",)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({}, "no table named people"),
        ({"a.csv": CASES, "b.csv": CASES}, "found a.csv, b.csv"),
        ({"people.csv": CASES, "people.tsv": CASES}, "keep one"),
        ({"people.csv": CASES, "contacts (1).csv": "date,a,b"}, "looks like the contacts"),
        ({"people.xlsx": workbook({"people": CASES, "Contact log": "date,a,b"})}, "looks like"),
        ({"people.csv.gz": gzip.compress(CASES.encode())[:-9]}, "damaged"),
        ({"people.xlsx": workbook({"x": CASES})[:-99]}, "not a readable xlsx"),
        ({"people.xls": b"\xd0\xcf\x11\xe0"}, "save it as xlsx"),
        ({"people.csv": bytes(range(256))}, "not a text table"),
    ],
)
def test_files_that_cannot_be_read(folder, files, message):
    with pytest.raises(InputError, match=message):
        read_study(folder(files))


def test_long_tables_keep_their_row_numbers(read):
    rows = "".join(f"p{i},0,{-1 if i % 2000 == 1999 else 5}\n" for i in range(6100))
    study = read("id,exposure_start,onset\n" + rows + "Total,,6100\n")
    assert [row.row for row in study.skipped] == [2001, 4001, 6001]
    assert study.people.ids[-1] == "p6099"


def test_limits(read, tmp_path, monkeypatch):
    with (huge := tmp_path / "huge.csv").open("wb") as stream:
        stream.truncate(limits.MAX_TEXT_BYTES + 1)
    with pytest.raises(InputError, match="limit of 1,024 MB"):
        read_study(huge)
    with pytest.raises(InputError, match="limit of 1,000,000 people"):
        read("onset\n" + "1\n" * 1_001_000)
    monkeypatch.setattr(limits, "MAX_WORKBOOK_BYTES", 1000)
    with pytest.raises(InputError, match="unpacked workbook"):
        read(workbook({"x": CASES}))
    monkeypatch.setattr(limits, "MAX_TEXT_BYTES", 1000)
    with pytest.raises(InputError, match="unpacked"):
        read(gzip.compress(b"\n" * 2000))


PIECES = [
    *'0123456789,;"\n\r\t -/.:+eT\x00²٣é',
    "2021-03-",
    "mar",
    "inf",
    "1e9",
    "pm",
    "99999",
    "NA",
]


@settings(max_examples=300, derandomize=True, deadline=None, suppress_health_check=HealthCheck)
@given(
    st.sampled_from(list(STUDY)),
    st.integers(0, 120),
    st.integers(0, 12),
    st.lists(st.sampled_from(PIECES), max_size=6).map("".join).map(str.encode) | st.binary(),
)
def test_damage_gives_a_sound_study_or_a_message(tmp_path, name, start, length, inserted):
    for file, text in STUDY.items():
        data = text.encode()
        damaged = data[:start] + inserted + data[start + length :]
        (tmp_path / file).write_bytes(damaged if file == name else data)
    try:
        study, message = read_study(tmp_path), ""
    except InputError as error:
        study, message = None, str(error)
    if study is None:
        assert ".csv" in message
        assert message.isprintable()
    else:
        assert not (study.people.onset[:, 0] > study.people.onset[:, 1]).any()
        assert (study.contacts.weight > 0).all()
        assert (study.contacts.a != study.contacts.b).all()
