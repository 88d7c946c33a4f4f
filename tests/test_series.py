"""The series reader: each way of saving a table gives the clean table's series, or a clear message."""

import csv
import random

import pandas as pd
import pytest

import hybridjax as hj
from hybridjax.readers import cells

DATES = pd.date_range("2020-03-10", periods=6)
VALUES = [950, 1020, 1300.5, 12000, 0, 7]
CLEAN = pd.Series(VALUES, DATES, dtype=float)


def text(date="%Y-%m-%d", separator=",", number=str, header=("date", "cases"), order=1):
    rows = [(day.strftime(date), number(value)) for day, value in zip(DATES, VALUES, strict=True)][::order]
    return "".join(separator.join(row) + "\n" for row in [header, *rows])


def continental(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


@pytest.fixture
def read(tmp_path):
    def reading(content, *arguments, **options):
        (tmp_path / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return hj.read_series(tmp_path / "table.csv", *arguments, **options)

    return reading


FORMS = {
    **{
        f"dates {form}": text(form)
        for form in ["%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y%m%d", "%d-%b-%y", '"%B %d, %Y"']
    },
    **{code: text().encode(code) for code in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"]},
    "timestamps": text("%Y-%m-%dT18:00:00+01:00"),
    "french dates": text("%d mars %Y"),
    "latin-1": ("Données publiées\n" + text()).encode("latin-1"),
    "tabs": text(separator="\t"),
    "spaces": text(separator="   "),
    "decimal commas": text(separator=";", number=continental),
    "thousands": text(number=lambda value: f'"{value:,}"'),
    "thin spaces": text(number=lambda value: f"{value:,}".replace(",", "\u202f")),
    "untidy header": text(header=(" DATE ", " Cases\u00a0")),
    "newest first": text(order=-1),
    "old mac lines": text().replace("\n", "\r"),
    "sep line": "sep=|\n" + text(separator="|"),
    "title and notes": "Daily report\nUpdated:,2020-04-01\n\n"
    + text().replace("\n", "\n,\n")
    + "Total,15277.5\nSource: us\n",
    "wide": "place,"
    + ",".join(DATES.strftime("%m/%d/%y"))
    + "\ncases,"
    + ",".join(map(str, VALUES))
    + "\nother,1,1,1,1,1,1",
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms(read, form):
    assert read(FORMS[form], "cases").to_dict() == CLEAN.to_dict()


def test_workbooks_and_dataframes(tmp_path):
    frame = pd.DataFrame({"day": DATES, "cases": VALUES})
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame(["About"]).to_excel(book, sheet_name="notes", index=False)
        frame.to_excel(book, sheet_name="data", index=False, startrow=2, startcol=1)
    for source in (tmp_path / "book.xlsx", frame, frame.set_index("day"), CLEAN):
        assert hj.read_series(source).to_dict() == CLEAN.to_dict()


def test_years_day_numbers_and_weeks(read):
    assert read("Year,HIV\n1987,61\n1988,107\n1990,160\n").to_dict() == {1987: 61, 1988: 107, 1990: 160}
    assert read("n,day\n5,0\n9,1\n7,2\n", end=1).to_dict() == {0: 5, 1: 9}
    assert read("country,2001,2002,2003\nA,5,9,7\nB,1,2,3\n", "B").to_dict() == {2001: 1, 2002: 2, 2003: 3}
    assert list(read("week,n\n2020-W10,1\n2020-W11,2\n").index) == list(pd.to_datetime(["2020-03-02", "2020-03-09"]))


def test_codes_are_text_and_gaps_and_corrections_are_reported(read):
    table = "date,geo,n\n2020-03-01,NA,5\n2020-03-02,NA,NA\n2020-03-03,NA,-2\n2020-03-01,01,8\n2020-03-01,1,9\n"
    namibia = read(table, "n", where={"geo": "NA"})
    assert namibia.tolist() == [5, -2]
    assert "no value" in namibia.attrs["notes"][0]
    assert "negative" in namibia.attrs["notes"][1]
    assert read(table, "n", where={"geo": "01"}).tolist() == [8]
    assert read(table, "n", sum_rows=True).tolist() == [22, -2]


@pytest.mark.parametrize(
    ("table", "cause", "options", "last"),
    [
        ("d,n\n01/02/2020,1\n02/02/2020,2\n03/02/2020,3\n", "--date-order", {"date_order": "mdy"}, ("2020-03-02", 3)),
        ("d,n\n20-03-14,1\n20-03-15,2\n", "--date-order ymd", {"date_order": "ymd"}, ("2020-03-15", 2)),
        ("d;n\n2020-03-01;1.234\n2020-03-02;1.345\n", "--decimal", {"decimal": ","}, ("2020-03-02", 1345)),
        ("d,r,n\n2020-03-01,a,1\n2020-03-01,b,2\n", '--where "r=a".*--sum', {"sum_rows": True}, ("2020-03-01", 3)),
        ("d,a,b\n2020-03-01,1,2\n2020-03-02,3,4\n", "--column", {"column": ["a", "b"]}, ("2020-03-02", 7)),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(read, table, cause, options, last):
    with pytest.raises(hj.InputError, match=cause):
        read(table)
    assert list(read(table, **options).items())[-1] == (pd.Timestamp(last[0]), last[1])


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("", "empty"),
        ("<!DOCTYPE html><html>", "web page"),
        (b"PK\x03\x04junk", "xlsx"),
        (text().replace("1020", "<5"), "line 3.*'<5'"),
        (text().replace("1020", "1,020"), "line 3.*more cells"),
        (text().replace("2020-03-12", "2020-03-42"), "line 4.*2020-03-42"),
        (text().replace("2020-03-10", "2020-13-10"), "line 2.*2020-13-10"),
        (text().replace("1020", '"1020'), "quotation"),
        (text(header=("date", "case")), "Did you mean 'case'"),
        ("d,cases\n13/01/2020,1\n01/14/2020,2\n", "no order"),
        ("," * 30_000 + "x", "limits"),
    ],
    ids=range(11),
)
def test_broken_tables(read, table, cause):
    with pytest.raises(hj.InputError, match=cause):
        read(table, "cases")


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as stream:
        stream.truncate(cells.MAX_BYTES + 1)
    with pytest.raises(hj.InputError, match="limit of 200 MB"):
        hj.read_series(tmp_path / "huge.csv")


def test_damaged_files_end_in_a_series_or_a_clear_error(read):
    rng, outcomes = random.Random(0), set()
    for _ in range(1500):
        form = rng.choice(list(FORMS.values()))
        content = bytearray(form if isinstance(form, bytes) else form.encode())
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(content) + 1)
            content[at : at + rng.randint(0, 12)] = bytes(rng.choices(b'0129,;./-"\n\t e\xff\x00', k=rng.randint(0, 3)))
        try:
            outcomes.add(read(bytes(content), rng.choice(["cases", None])).index.is_monotonic_increasing)
        except hj.InputError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


@pytest.mark.parametrize(
    ("file", "column", "where", "date", "form"),
    [
        ("portugal-dgs.csv", "ativos", {}, "data", "%d-%m-%Y"),
        ("portugal-municipalities.csv", "PORTO DE MÓS", {}, "data", "%d-%m-%Y"),
        ("france-hospitals.csv", "hosp", {"dep": "01", "sexe": "0"}, "jour", "mixed"),
        ("italy-national.csv", "totale_positivi", {}, "data", "ISO8601"),
        ("ecdc.csv", "cases", {"geoId": "ES"}, "dateRep", "%d/%m/%Y"),
        ("spain-isciii.csv", "Fallecidos", {"CCAA": "MD"}, "FECHA", "%d/%m/%Y"),
        ("flu-1978.csv", "in_bed", {}, "date", "ISO8601"),
    ],
)
def test_real_long_files(data, file, column, where, date, form):
    with (data / file).open(encoding="latin-1" if "spain" in file else "utf-8") as stream:
        rows = [
            r for r in csv.DictReader(stream, delimiter=";" if "france" in file else ",") if where.items() <= r.items()
        ]
    expected = {pd.to_datetime(row[date], format=form).normalize(): float(row[column]) for row in rows if row[column]}
    assert hj.read_series(data / file, column, where=where).to_dict() == expected


@pytest.mark.parametrize("kind", ["confirmed", "deaths", "recovered"])
def test_real_wide_files(data, cli, kind):
    table = pd.read_csv(data / f"jhu-{kind}.csv")
    totals = table[table["Country/Region"] == "Australia"].iloc[:, 4:].sum()
    expected = [f"{pd.to_datetime(day, format='%m/%d/%y').date()},{value:.0f}" for day, value in totals.items()]
    printed = cli("data", data / f"jhu-{kind}.csv", "--where", "country/region=australia", "--sum").splitlines()
    assert printed[: len(expected) + 1] == ["date,value", *expected]


def test_a_stray_legacy_byte_does_not_garble_the_rest_of_a_utf8_file(read):
    rows = "date,region,n\n2020-03-01,Évora,1\n2020-03-02,Évora,2\n".encode() + "2020-03-03,Évora,3\n".encode("cp1252")
    assert list(read(rows, "n", where={"region": "Évora"})) == [1, 2, 3]
