"""What the readers infer is a warning that names the rows, and an option settles it either way."""

import datetime
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

import hybridjax as hj

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
AGES = '[strata]\nnames = { age = ["0-19", "20-64", "65+"] }'
TWO_AGES = '[strata]\nnames = { age = ["young", "old"] }\n'
REGIONS = 'regions = ["north", "south"]'


@pytest.fixture
def file(tmp_path):
    def written(text, encoding="utf-8"):
        (tmp_path / "in.csv").write_bytes(text.replace("|", "\n").encode(encoding))
        return tmp_path / "in.csv"

    return written


@pytest.fixture
def study(file, tmp_path):
    """An SIR whose file may read `in.csv`, which holds `text`."""

    def loaded(text, people="1000", top="", more="", beta="0.3", encoding="utf-8"):
        file(text, encoding)
        (tmp_path / "study.toml").write_text(
            f'{top}\nmodel = "sir"\ntimeline = {{ end = 4, date = 2021-01-01 }}\ninitial.S = {people}\n'
            f"parameters = {{ beta = {beta}, gamma = 0.1 }}\n{more}"
        )
        return hj.load(tmp_path / "study.toml")

    return loaded


def table(options=""):
    return f'{{ file = "in.csv"{options and ", "}{options} }}'


def by_region(study):
    return dict(zip(study.regions, np.ravel(study.get("initial.S")), strict=True))


def by_age(study, key="initial.S"):
    assert len(study.regions) == 1
    return np.ravel(study.get(key)).tolist()


@pytest.mark.parametrize(
    ("text", "warning", "option", "people", "otherwise"),
    [
        ("north,5000|south,3000", "line 1.*no header", "header = false", {"north": 5000, "south": 3000}, None),
        ("town,2021|a,50|b,30", "line 1.*the header", "header = true", {"a": 50, "b": 30}, 2101),
        ("region,n|a,20|b,60|All,80", r"'All', on line\(s\) 4", "totals = true", {"a": 20, "b": 60}, 160),
        ("region,n|Total,81|a,20|b,60", r"'Total', on line\(s\) 2", "totals = true", {"a": 20, "b": 60}, 161),
        ("region,n|Land,8642|a,4321|b,4321", "'Land'", "totals = true", {"a": 4321, "b": 4321}, 17284),
        ("region,n|a,20|#c,7|b,60", r"'#c', on line\(s\) 3", "totals = true", {"a": 20, "b": 60}, 87),
        ('region,n|a,"20,603"|b,"7,001"', "'20,603'", 'decimal = "."', {"a": 20603, "b": 7001}, None),
        ('region,n|a,10|b,"1,200"|c,15', "thousands", 'decimal = "."', {"a": 10, "b": 1200, "c": 15}, None),
        ("region,M,F|a,1,2|b,3,4", r"M \+ F", 'column = ["M", "F"]', {"a": 3, "b": 7}, None),
        ("region,Men,Women,Total|a,1,2,4|b,3,4,7", "Total is used", 'column = "Total"', {"a": 4, "b": 7}, None),
        ("region,sex,n|a,m,1|a,f,2|b,m,3|b,f,4", r"m \+ f", 'where.sex = ["m", "f"]', {"a": 3, "b": 7}, None),
        ("region,sex,n|a,Total,3|a,f,2|b,Total,7|b,f,4", "Total is", 'where.sex = "Total"', {"a": 3, "b": 7}, None),
    ],
)
def test_a_guess_at_a_population_warns_and_an_option_settles_it(study, text, warning, option, people, otherwise):
    with pytest.warns(RuntimeWarning, match=warning):
        assert by_region(study(text, table())) == people
    assert by_region(study(text, table(option))) == people
    if otherwise:
        assert sum(by_region(study(text, table(option.replace("true", "false")))).values()) == otherwise


@pytest.mark.parametrize(
    ("text", "people"),
    [
        ("region,n|north,5000|south,3000|east,2000", {"north": 5000, "south": 3000, "east": 2000}),
        (
            "name,2021|Mean Creek,30|Sum Valley,70|#4,5|All Saints,9",
            {"Mean Creek": 30, "Sum Valley": 70, "#4": 5, "All Saints": 9},
        ),
        ("Census|# counts, in all|region,n|a,1|b,2|Source: the office,|* estimated", {"a": 1, "b": 2}),
    ],
)
def test_ordinary_populations_are_quiet(study, text, people):
    assert by_region(study(text, table())) == people


@pytest.mark.parametrize(
    "text",
    ["region,n|east,|SOUTH,2|Total,99|north,1", "north,1|west,5|south,2", "code,name,n|7,west,5|8,north,1|9,south,2"],
)
def test_the_studys_regions_are_picked_from_more(study, text):
    assert by_region(study(text, table('column = "n"' if "code" in text else ""), REGIONS)) == {"north": 1, "south": 2}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("region,n|north,5|south,|east,2", "line 3.*south"),
        ("region,n|north,5|south|east,2", "line 3.*south"),
        ("region,n|north,5|south,", "line 3.*south"),
        ("region,n|0-4,5|5+,", "line 3"),
        ("region,n|north,5|north,2", "north is repeated.*sum_rows"),
        ("region,Total,Urban|north,5,1|south,3,2", "`column`"),
    ],
)
def test_a_population_that_would_lose_people_is_refused(study, text, cause):
    with pytest.raises(hj.InputError, match=cause):
        study(text, table())


def test_names_in_a_guessed_code_page_warn(study):
    with pytest.warns(RuntimeWarning, match="encoding"):
        study("region,n|北区,5|南区,3", table(), encoding="gbk")
    assert study("region,n|北区,5|南区,3", table('encoding = "gbk"'), encoding="gbk").regions == ("北区", "南区")


@pytest.mark.parametrize(
    "bands",
    [
        ["0 to 19", "20 to 39", "40 to 64", "65 and over"],
        ["Under 20 years", "20–39 years", "40–64 years", "65 years and older"],
        ["Y_LT20", "Y20-39", "Y40T64", "Y_GE65"],
        ["00_19", "20_39", "40_64", "65_99"],
        ["A00-A19", "A20-A39", "A40-A64", "A65+"],
        ['"[0,20)"', '"[20,40)"', '"[40,65)"', "65+"],
        ["unter 20", "20 bis unter 40", "40 bis unter 65", "65 und mehr"],
        ["0", "20", "40", "65"],
    ],
)
def test_finer_age_bands_add_up(study, bands):
    rows = [f"{band},{count}" for band, count in zip(bands, [1, 2, 4, 8], strict=True)]
    assert by_age(study("|".join(["Age group,n", *rows[::-1]]), table(), more=AGES)) == [1, 6, 8]


def test_single_years_by_sex_and_region_add_up(study):
    rows = [f"{place},{age},{age},1" for place in ("west", "south", "north") for age in range(100)]
    text = "|".join(["area,Age in years,M,F", *rows])
    found = study(text, table('column = ["M", "F"]'), REGIONS, AGES)
    np.testing.assert_array_equal(found.get("initial.S"), [[210] * 2, [1935] * 2, [2905] * 2])


def test_bands_add_up_in_python_too():
    people = pd.Series(np.ones(91), pd.RangeIndex(91, name="age"))
    strata = hj.Strata(["0-19", "20-64", "65+"])
    rates = pd.Series({"65 and over": 3.0, "0 to 19": 1.0, "20 to 64": 2.0})
    found = hj.Study(hj.SIR, {"S": people}, {"beta": rates, "gamma": 1}, hj.Timeline(end=1), strata=strata)
    assert (by_age(found), by_age(found, "parameters.beta")) == ([20, 45, 26], [1, 2, 3])


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("0-14,1|15-64,2|65+,4", "other ages"),
        ("0-9,1|10-29,2|30-64,4|65+,8", "other ages"),
        ("0-19,1|20-64,2|65-69,4", "other ages"),
        ("0-19,1|20-64,2|65-84,4", "other ages"),
        ("0-19,1|20-64,2|65-99,4|100+,", "missing"),
        ("|".join(f"{age},1" for age in [*range(30), *range(40, 90), "90+"]), "gap"),
        ("0-19,1|20-39,2|50-64,4|65+,8", "gap"),
        ("0-19,1|20-64,2|65+,4|80+,8", "overlap"),
        ("0-19,1|20-39,2|40-64,2|65+,4|unknown,8", "'unknown' is no age"),
        ("child,1|teen,2|adult,4|senior,8", "4 entries"),
    ],
)
def test_bands_that_cannot_add_up_are_refused(study, rows, cause):
    with pytest.raises(hj.InputError, match=cause):
        study("age,n|" + rows, table(), more=AGES)


def test_rates_are_not_added_up(study):
    with pytest.raises(hj.InputError, match="only people"):
        study("age,n|0-19,1|20-39,2|40-64,2|65+,4", more=AGES, beta=table())


def test_ages_by_code_go_in_the_order_of_their_codes(study):
    with pytest.warns(RuntimeWarning, match="taken in their order"):
        assert by_age(study("age,n|2,60|1,20|3,30", table(), more=AGES)) == [20, 60, 30]
    assert by_age(study("0,20|1,60|2,30", table(), more='[strata]\nnames = ["0", "1", "2"]')) == [20, 60, 30]


@pytest.mark.parametrize(
    ("text", "top", "warning"),
    [
        ("age,n|young,1|old,2", REGIONS, "without the axis region"),
        ("region,n|north,1|south,2", "", "without the axis stratum"),
        ("age,east,west|young,1,3|old,2,5", "", "east, west are taken for regions"),
    ],
)
def test_people_are_not_multiplied_in_silence(study, text, top, warning):
    with pytest.warns(RuntimeWarning, match=warning):
        study(text, table(), top, TWO_AGES)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("contact,participant,n|young,young,4|old,young,1|young,old,2|old,old,3", ""),
        ("contact,participant,n|young,young,4|old,young,1|young,old,2|old,old,3", "transpose = true"),
        ("setting,from,to,n|home,young,young,4|home,young,old,1|home,old,young,2|home,old,old,3", ""),
        ("n,from,note,to|4,young,x,young|1,young,y,old|2,old,,young|3,old,z,old", ""),
        ("young,old,age,note|4,1,young,x|2,3,old,y", ""),
        ("young,young,4|young,old,1|old,young,2|old,old,3", ""),
        ("at,a,b,n|x,young,young,4|x,young,old,1|x,old,young,2|x,old,old,3|y,old,old,9", 'where.at = "x"'),
        (",young,old,Total|young,4,1,5|old,2,3,5|Total,6,4,10", "totals = true"),
    ],
)
def test_contacts_by_pair(study, text, options):
    found = study(text, "0", more=f"{TWO_AGES}contacts = {table(options)}")
    np.testing.assert_array_equal(found.get("strata.contacts"), [[4, 1], [2, 3]])


def test_an_edge_list_keeps_names_that_only_begin_like_totals(file):
    path = file("from,to,weight|Mean Creek,a,1|a,Sum Valley,2|#4,a,4|Total,a,5")
    with pytest.warns(RuntimeWarning, match=r"'Total', on line\(s\) 5"):
        assert hj.read_network(path).weights.sum() == 7
    assert hj.read_network(path, totals=True).weights.sum() == 7
    assert hj.read_network(path, totals=False).weights.sum() == 12


DOSES = "date,region,n|2021-01-01,NORTH,1|2021-01-01,south,5|2021-01-02,north,1|2021-01-04,north,0|2021-01-04,south,0"


@pytest.mark.parametrize(("missing", "doses"), [(None, 18), ("skip", 18), ("zero", 7)])
def test_days_without_a_row_in_an_input(study, missing, doses):
    options = 'by = "region"' + (f', missing = "{missing}"' if missing else "")
    more = f'inputs.x = {table(options)}\noutcomes.all = "integral(x * S)"'
    found = study(DOSES + "|2021-01-04,east,9", "1", REGIONS, more)
    with pytest.warns(RuntimeWarning, match="inputs.x.*2021-01-02") if missing is None else nullcontext():
        assert hj.simulate(found).outcomes()["all"] == pytest.approx(doses)


def test_an_inputs_total_is_no_stratum(study):
    text = "date,age,n|2021-01-01,young,1|2021-01-01,old,2|2021-01-01,total,3"
    with pytest.warns(RuntimeWarning, match="'total'"):
        found = study(text, more=f"""inputs.x = {table('by = "age"')}\noutcomes.all = "integral(x)"\n{TWO_AGES}""")
    assert found.inputs["x"].values.ravel().tolist() == [1, 2]


def test_an_input_of_many_labels_and_dates_is_refused(study):
    rows = (f"{datetime.date(1950, 1, 1) + datetime.timedelta(day)},k{day},1" for day in range(5000))
    with pytest.raises(hj.InputError, match="5,000 labels and 5,000 times"):
        study("|".join(["date,id,n", *rows]), more=f"""inputs.x = {table('by = "id"')}""")


@pytest.mark.parametrize(
    ("text", "warning", "readings"),
    [
        (
            "d,r,n|2022-10-02,a,1|2022-10-02,b,2|2022-10-03,a,4",
            "2022-10-03, a part",
            {"missing": {"zero": [3, 4], "skip": [3]}},
        ),
        (
            "d,r,n|2022-10-02,a,1|2022-10-02,b,2|2022-10-03,a,4|2022-10-03,b,",
            "2022-10-03, a part",
            {"missing": {"zero": [3, 4]}},
        ),
        ("d,r,n|2022-10-02,a,1|2022-10-02,b,2|2022-10-02,All,3", r"line\(s\) 4", {"totals": {True: [3], False: [6]}}),
        (
            "d,a,s,n|2022-10-02,x,m,1|2022-10-02,x,Total,1|2022-10-02,All,m,1|2022-10-02,All,Total,1",
            "'(All|Total)'",
            {"totals": {True: [1]}},
        ),
        ("d,n|2022-10-02,1|2022-10-03,2|Total,3", r"line\(s\) 4", {"totals": {True: [1, 2]}}),
        ("week,n|202101,1|202102,2", "ISO", {"weeks": {"iso": [1, 2]}}),
        (
            "onset,reported,n|2022-10-02,2022-10-09,1|2022-10-03,2022-10-08,2",
            "onset, reported",
            {"date_column": {"onset": [1, 2], "reported": [2, 1]}},
        ),
    ],
)
def test_a_guess_at_a_series_warns_and_an_option_settles_it(file, text, warning, readings):
    [(option, found)] = readings.items()
    with pytest.warns(RuntimeWarning, match=warning):
        assert hj.read_series(file(text), "n", sum_rows=True).tolist() == next(iter(found.values()))
    for value, expected in found.items():
        assert hj.read_series(file(text), "n", sum_rows=True, **{option: value}).tolist() == expected


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("Disease,Week|,2021-KW01,2021-KW02|n,1,2", "2021-01-04"),
        ("SE,n|202352,1|202401,2", "2023-12-24"),
        ("year,month,n|2021,9,1|2021,10,2", "2021-09-01"),
    ],
)
def test_periods_as_agencies_write_them(file, text, first):
    series = hj.read_series(file(text), "n")
    assert (series.index[0], series.tolist()) == (pd.Timestamp(first), [1, 2])


def test_a_list_in_where_adds_up_only_its_own_column(study):
    text = "region,unit,year,n|a,NR,2019,99|a,NR,2020,100|b,NR,2019,1|b,NR,2020,2"
    with pytest.raises(hj.InputError, match="repeated"):
        study(text, table('column = "n", where = { region = ["a", "b"], unit = "NR" }'))


def test_a_row_with_the_named_column_is_the_header(study):
    assert by_region(study("Gemeinde,1800,2000|a,1,2|b,3,4", table('column = "2000"'))) == {"a": 2, "b": 4}


def test_rates_are_no_totals_of_each_other(study):
    found = study("region,beta|a,0.2134|b,0.2134|c,0.4268", beta=table())
    assert found.get("parameters.beta").tolist() == [0.2134, 0.2134, 0.4268]


def test_a_remark_makes_no_total(file):
    path = file("d,r,n,note|2022-10-02,a,30,total lockdown|2022-10-02,b,4,|2022-10-03,a,1,|2022-10-03,b,2,")
    assert hj.read_series(path, "n", sum_rows=True).tolist() == [34, 3]


def test_a_subtotal_after_the_first_row_does_not_hide_it(file):
    path = file("d,n|2020-03-31,1|Sum of March,1|2020-04-01,2|2020-04-02,3")
    assert hj.read_series(path, totals=True).tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("dates", "zeros"),
    [
        (["2021-01-31", "2021-02-28", "2021-04-30"], ["2021-03-31"]),
        (["2021-01-15", "2021-02-15", "2021-04-15"], ["2021-03-15"]),
        (["2021-01-01", "2021-01-11", "2021-01-31"], ["2021-01-21"]),
        (["2021-01-01", "2021-01-03", "2021-01-06"], ["2021-01-02", "2021-01-04", "2021-01-05"]),
    ],
)
def test_absent_rows_are_zeros_at_the_inputs_own_step(dates, zeros):
    found = hj.Input(pd.Series(1.0, pd.to_datetime(dates)), missing="zero")
    assert found.times[found.values == 0].astype("datetime64[D]").astype(str).tolist() == zeros


@pytest.mark.parametrize(
    ("text", "people"),
    [
        ("geo,age,pop|PT,TOTAL,1000|PT,Y_LT15,150|PT,Y15-64,650|PT,Y_GE65,200", {"PT": 1000}),
        ("region,part,pop|A,a,100|A,b,250|A,Total,350|B,c,1|B,d,2|B,Total,3", {"A": 350, "B": 3}),
        ("region,part,pop|A,a,100|A,b,250|A,,350|B,c,1|B,d,2|B,,3", {"A": 350, "B": 3}),
        ("region,part,pop|A,x,1001|A,y,2501|A,A,3502|B,B,3", {"A": 3502, "B": 3}),
        ("region,sex,pop|A,F,520|A,M,480|A,T,1000", {"A": 1000}),
        ("region,Males,Females,Persons|A,520,480,1000", {"A": 1000}),
    ],
)
def test_a_sum_of_people_holds_no_total(study, text, people):
    with pytest.warns(RuntimeWarning, match="left out|by sex"):
        assert by_region(study(text, table("sum_rows = true"))) == people


@pytest.mark.parametrize(
    ("rows", "warning", "total"),
    [
        ("E,N,{0}|E,S,211|E,,{1}|W,,50", "left out", 361),
        ("E,N,{0}|E,S,211|E,E,{1}|W,W,50", "left out", 361),
        ("E,00_29,{0}|E,30_59,211|E,00_59,{1}|E,60+,7", "overlap", None),
        ("E,N,{0}|E,S,208|E,Land,{1}", "as large as the others", None),
    ],
)
def test_subtotals_in_a_series_are_left_out_or_warned_of(file, rows, warning, total):
    lines = [f"2022-10-0{day + 1},{row}" for day in range(3) for row in rows.format(100 + day, 311 + day).split("|")]
    with pytest.warns(RuntimeWarning, match=warning):
        series = hj.read_series(file("|".join(["date,country,part,n", *lines])), "n", sum_rows=True)
    assert total in {None, series.iloc[0]}


@pytest.mark.parametrize(
    ("text", "options", "strata", "cause"),
    [
        ("sex,age,n|M,young,1|M,old,2|F,young,3", 'where.sex = ["M", "F"]', TWO_AGES, "no row for F, old"),
        ("age.limit,n|0,1|5,2|15,3", "", AGES, "other ages"),
        ("region,F,M|a,1,2", "", '[strata]\nnames = { sex = ["male", "female"] }', "same names"),
    ],
)
def test_people_who_would_be_misplaced_are_refused(study, text, options, strata, cause):
    with pytest.raises(hj.InputError, match=cause):
        study(text, table(options), more=strata)
