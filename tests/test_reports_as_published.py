"""Numbered weeks, line lists, totals, bad rows and awkward workbooks."""

import datetime
import zipfile

import openpyxl
import pandas as pd
import pytest

import hybridjax as hj
from hybridjax.readers.scenarios import read_scenarios


@pytest.fixture
def file(tmp_path):
    def written(text, encoding="utf-8"):
        (tmp_path / "in.csv").write_bytes(text.replace("|", "\n").encode(encoding))
        return tmp_path / "in.csv"

    return written


def read(*arguments, **options):
    series = hj.read_series(*arguments, **options)
    return {str(date)[:10]: value for date, value in series.items()}, " ".join(series.attrs["notes"])


@pytest.mark.parametrize(
    ("text", "options", "dates"),
    [
        ("week,cases|202053,1|202101,2", {}, ["2020-12-28", "2021-01-04"]),
        ("year_week,cases|2021-01,1|2021-02,2", {}, ["2021-01-04", "2021-01-11"]),
        ("Year,Week,cases|2022,52,1|2023,1,2", {}, ["2022-12-26", "2023-01-02"]),
        ("Meldejahr;Meldewoche;cases|2020;9;1|2020;10;2", {}, ["2020-02-24", "2020-03-02"]),
        ("MMWR year,MMWR week,cases|2020,53,1|2021,1,2", {}, ["2020-12-27", "2021-01-03"]),
        ("week,cases|201453,1|201501,2", {}, ["2014-12-28", "2015-01-04"]),  # only the CDC's 2014 has 53
        ("period,cases|2021-01,1|2021-02,2", {"weeks": "cdc"}, ["2021-01-03", "2021-01-10"]),
        ("when,cases|2021-W01,1|2021-W02,2", {"weeks": "cdc"}, ["2021-01-03", "2021-01-10"]),
        ("month,cases|2021-01,1|2021-02,2", {}, ["2021-01-01", "2021-02-01"]),
        ("year,week,date,cases|2021,1,2021-01-09,1|2021,2,2021-01-16,2", {}, ["2021-01-09", "2021-01-16"]),
    ],
)
def test_numbered_weeks(file, text, options, dates):
    assert read(file(text), "cases", **options)[0] == dict(zip(dates, [1, 2], strict=True))


def test_a_week_that_does_not_exist(file):
    with pytest.raises(hj.InputError, match="202153"):
        read(file("week,cases|202152,1|202153,2"))


def test_a_line_list(file):
    path = file("id,onset,sex|7,2023-03-01,f|8,2023-03-01,m|9,2023-03-03,m")
    with pytest.raises(hj.InputError, match="--count") as error:
        read(path)
    assert "--sum" not in str(error.value)
    assert list(read(path, count_rows=True)[0].values()) == [2, 0, 1]
    assert list(read(path, count_rows=True, where={"sex": "f"})[0].values()) == [1, 0, 0]
    assert list(read(file("onset|2023-03-02|2023-03-01|2023-03-02"), count_rows=True)[0].values()) == [1, 2]


@pytest.mark.parametrize(
    "text",
    [
        "date,area,n|2022-10-02,E,10|2022-10-02,W,20|2022-10-02,Land,30|2022-10-03,E,12|2022-10-03,W,25|2022-10-03,Land,37",
        "date,sex,n|2022-10-02,0,30|2022-10-02,1,10|2022-10-02,2,20|2022-10-03,0,37|2022-10-03,1,12|2022-10-03,2,25",
        "area,2022-10-02,2022-10-03|E,10,12|W,20,25|Total,30,37",
    ],
)
def test_a_total_is_not_added_to_its_parts(file, text):
    values, notes = read(file(text), None if text.startswith("area") else "n", sum_rows=True)
    assert list(values.values()) == [30, 37]
    assert "total of the others" in notes


def test_two_equal_regions_are_no_total(file):
    text = "date,area,n|2022-10-02,E,10|2022-10-02,W,10|2022-10-03,E,12|2022-10-03,W,12"
    assert list(read(file(text), sum_rows=True)[0].values()) == [20, 24]


@pytest.mark.parametrize("row", ["2023-03_02,2", "2023-03-02,two", "2023-03-02,2,000"])
def test_a_bad_row_is_refused_or_skipped_and_reported(file, row):
    path = file(f"date,beds|2023-03-01,1|{row}|2023-03-03,3|2023-03-04,4")
    with pytest.raises(hj.InputError, match=r"line 3.*--skip-bad-rows"):
        read(path)
    values, notes = read(path, skip_bad_rows=True)
    assert list(values.values()) == [1, 3, 4]
    assert "line(s) 3" in notes


def test_quoted_commas_in_a_csv_mark_thousands(file):
    path = file('date,cases|2023-03-01,"20,603"|2023-03-02,"21,001"')
    values, notes = read(path)
    assert list(values.values()) == [20_603, 21_001]
    assert "thousands" in notes
    assert read(path, decimal=",")[0]["2023-03-01"] == 20.603


def workbook(path, *sheets, epoch=None):
    book = openpyxl.Workbook()
    book.remove(book.active)
    book.epoch = epoch or book.epoch
    for rows in sheets:
        page = book.create_sheet()
        for row in rows:
            page.append(row)
    book.save(path)
    return path


def test_awkward_workbooks(tmp_path):
    path = tmp_path / "in.xlsx"
    rows = [["date", "cases"], [42430, 1], [42431, 2]]
    assert next(iter(read(workbook(path, rows, epoch=datetime.datetime(1904, 1, 1)))[0])) == "2020-03-02"
    with pytest.raises(hj.InputError, match="never calculated"):
        read(workbook(path, [["date", "a", "cases"], ["2020-03-02", 1, "=B2"], ["2020-03-03", 2, "=B3"]]), "cases")
    with zipfile.ZipFile(workbook(path, rows, rows)) as old, zipfile.ZipFile(tmp_path / "lying.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"A1:B3", b"A1"))
    with pytest.raises(hj.InputError, match="--sheet"):
        read(tmp_path / "lying.xlsx")


@pytest.mark.parametrize(
    ("names", "encoding"),
    [(("Москва", "Тверь"), "cp1251"), (("Αθήνα", "Πάτρα"), "cp1253"), (("Évora", "Setúbal"), "cp1252")],
)
def test_names_in_a_legacy_code_page(file, names, encoding):
    with pytest.warns(RuntimeWarning, match="encoding"):
        assert hj.read_network(file("from,to,weight|{},{},1".format(*names), encoding)).regions == names
    with pytest.warns(RuntimeWarning, match="encoding"):
        assert tuple(read_scenarios(file("name,seed|{},1|{},2".format(*names), encoding))[0]["name"]) == names


def test_an_edge_without_a_weight_and_a_total_of_scenarios_are_reported(file):
    with pytest.warns(RuntimeWarning, match=r"line\(s\) 2 have no weight"):
        hj.read_network(file("from,to,weight|a,b,|b,a,2"))
    with pytest.warns(RuntimeWarning, match="not a scenario"):
        table, _ = read_scenarios(file("name,parameters.beta|a,0.1|b,0.2|Total,0.3"))
    assert pd.DataFrame(table)["name"].to_list() == ["a", "b"]


def test_a_fraction_that_only_its_neighbours_suggest_is_noted(file):
    values, notes = read(file("date;cases|2023-03-01;10|2023-03-02;1.200|2023-03-03;7"))
    assert values["2023-03-02"] == 1.2
    assert "--decimal ," in notes


def test_weeks_saved_as_floats(file):
    values, _ = read(file("year,week,cases|2020.0,53.0,10|2021.0,1.0,20"), "cases")
    assert values == {"2020-12-28": 10, "2021-01-04": 20}


def test_a_line_lists_numbers_are_not_its_times(file):
    path = file("id,onset,age|1,44269,30|2,44269,41|3,44270,22")
    with pytest.raises(hj.InputError, match="--date-column"):
        read(path, count_rows=True)
    assert read(path, count_rows=True, date_column="onset")[0] == {"2021-03-14": 2, "2021-03-15": 1}
