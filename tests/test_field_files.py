"""Layouts that ecologists' files really have, and the doubts that they raise."""

import re
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import jaxpop as jp
from tests.helpers import close, radius
from tests.test_untidy_files import r_item, rds


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A bar is a new line."""
    path = tmp_path_factory.mktemp("files") / "data.csv"

    def save(text):
        path.write_text(text.replace("|", "\n") + "\n")
        return path

    return save


def euler_lotka(net_fecundity):
    ages = np.arange(len(net_fecundity))
    return optimize.brentq(lambda rate: net_fecundity @ rate**-ages - 1, 0.2, 100, xtol=1e-13)


@pytest.mark.parametrize("other", ["Observer", "Effort (h)", "temp_C", "whatever"])
def test_a_column_beside_the_count_is_no_stage(saved, other):
    with pytest.warns(UserWarning, match="did not look like a stage"):
        counts = jp.read_census(saved(f"year,Count,{other}|2001,5,1|2002,8,2|2003,6,1"))
    assert counts.values.ravel().tolist() == [5, 8, 6]


def test_the_column_that_chose_the_rows_is_no_stage(saved):
    path = saved("year,count,set|1,5,1|2,6,1|3,7,1|1,8,2|2,9,2|3,4,2")
    assert jp.read_census(path, rows={"set": 2}).values.ravel().tolist() == [8, 9, 4]


@given(
    counts=st.lists(st.lists(st.integers(0, 999), min_size=4, max_size=4), min_size=2, max_size=3),
    corner=st.sampled_from(["stage", "", "Class"]),
    prefix=st.sampled_from(["", "X", "week "]),
    first=st.sampled_from([0, 1, 1998]),
)
def test_times_across_the_columns(saved, counts, corner, prefix, first):
    names, times = ["egg", "young", "adult"][: len(counts)], first + np.array([0, 1, 2, 4])
    lines = [[corner, *(f"{prefix}{t}" for t in times)]]
    lines += [[name, *map(str, row)] for name, row in zip(names, counts, strict=True)]
    found = jp.read_census(saved("|".join(map(",".join, lines))))
    assert found.stage.values.tolist() == names and found.sel(time=first + 3).isnull().all()
    assert_array_equal(found.sel(time=times)[0].T, counts)


def test_a_column_of_counts_whose_header_is_no_time_is_reported(saved):
    with pytest.warns(UserWarning, match="'start' is not one"):
        jp.read_census(saved("stage,start,1,2|egg,50,42,61|adult,5,7,9"))


@pytest.mark.parametrize("name", ["site", "plot"])
def test_sites_down_and_times_across_are_replicates(saved, name):
    found = jp.read_census(saved(f"{name},2001,2002,2003|north,50,42,61|south,5,7,9"))
    assert found.replicate.values.tolist() == ["north", "south"]
    assert found.values[..., 0].tolist() == [[50, 42, 61], [5, 7, 9]]


@pytest.mark.parametrize("header", [",egg,adult|", "egg,adult|", '"","egg","adult"|', ""])
def test_a_time_column_with_no_header(saved, header):
    found = jp.read_census(saved(header + "2001,50,5|2002,42,7|2003,61,9"))
    assert found.time.values.tolist() == [2001, 2002, 2003]
    assert found.values[0].tolist() == [[50, 5], [42, 7], [61, 9]]


@pytest.mark.parametrize("is_across", [False, True])
def test_times_as_the_names_in_an_r_matrix(tmp_path, monkeypatch, is_across):
    monkeypatch.chdir(tmp_path)
    names, matrix = (
        [["2001", "2002", "2003"], ["egg", "adult"]],
        np.array([[50, 5], [42, 7], [61, 9]]),
    )
    names, laid = (names[::-1], matrix.T) if is_across else (names, matrix)
    shape = {"dim": r_item(laid.shape), "dimnames": r_item(list(map(r_item, names)))}
    found = jp.read_census(rds(r_item(laid.ravel("F"), **shape)))
    assert found.time.values.tolist() == [2001, 2002, 2003]
    assert_array_equal(found[0], matrix)


def test_a_growing_count_is_not_taken_for_the_time(saved):
    with pytest.raises(ValueError, match="time|column names"):
        jp.read_census(saved("egg,adult|40,5|47,7|61,9|90,3"))


@pytest.mark.parametrize("months", [(11, 12, 1, 3), ("Nov", "December", "jan", "MAR")])
def test_year_and_month_columns(saved, months):
    rows = zip((2001, 2001, 2002, 2002), months, (5, 6, 7, 9), strict=True)
    found = jp.read_census(
        saved("year,month,count|" + "|".join(f"{y},{m},{n}" for y, m, n in rows))
    )
    assert_array_equal(found.values.ravel(), [5, 6, 7, np.nan, 9])


def test_the_last_survival_makes_an_open_class_and_says_so(saved):
    path = saved("x,sx,mx|0,.3,0|1,.7,0|2,.9,.8")
    tail = 0.3 * 0.7 * 0.8 * 0.9 ** np.arange(400)
    for census in ("pre", "post"):
        with pytest.warns(UserWarning, match="open class.*last='closed'"):
            matrix = jp.read_life_table(path, census=census)
        close(radius(matrix), euler_lotka(np.r_[0, 0, tail]))
        assert round(radius(matrix), 4) == 1.0587
        assert_array_equal(jp.read_life_table(path, census=census, last="open"), matrix)
        close(radius(jp.read_life_table(path, census=census, last="closed")), tail[0] ** 0.5)


def test_times_have_their_unit(saved, command):
    path = saved("age,lx,mx|0,1,0|5,.8,0|10,.6,1|15,.4,2")
    found = jp.demography(jp.read_life_table(path, census="pre"))
    for name in ("generation_time", "age_at_maturity", "life_expectancy", "parental_age"):
        assert "steps of 5" in found[name].units
    printed = command(f"demography {path} --census pre")
    years = 5 * np.log(0.6 + 0.8) / np.log(euler_lotka(np.array([0, 0, 0.6, 0.8])))
    assert "= 10 in the file's ages" in printed and f"= {years:.6g} in the file's" in printed


def test_offspring_may_be_a_cohorts_totals(saved):
    path = saved("age,alive,offspring|0,200,0|1,80,120|2,30,90|3,10,20")
    with pytest.raises(ValueError, match="cohort's totals.*offspring='total'"):
        jp.read_life_table(path, census="pre")
    total, each = (jp.read_life_table(path, census="pre", offspring=o) for o in ("total", "each"))
    close(radius(total), euler_lotka(np.array([0, 120, 90, 20]) / 200))
    close(radius(each), euler_lotka(np.array([0, 80 * 120, 30 * 90, 10 * 20]) / 200))


def test_a_life_table_from_age_one(saved):
    shares = jp.read_life_table(saved("age,lx,mx|1,.5,0|2,.25,3|3,.1,4"), census="pre")
    close(radius(shares), euler_lotka(np.array([0, 0, 0.75, 0.4])))
    with pytest.warns(UserWarning, match="starts at age 1.*add age 0"):
        matrix = jp.read_life_table(saved("age,px,fx|1,.5,0|2,.4,3|3,0,4"), census="pre")
    close(matrix, [[0, 3, 4], [0.5, 0, 0], [0, 0.4, 0]])


def test_age_classes_of_unequal_width_are_not_transposed(saved):
    matrix = jp.read_matrix(saved(",0,1-4,5-9|0,0,.1,.3|1-4,3.7,0,0|5-9,0,1.2,0"))
    assert matrix.values.tolist() == [[0, 0.1, 0.3], [3.7, 0, 0], [0, 1.2, 0]]


@given(order=st.permutations(range(6)))
def test_one_matrix_a_row(saved, order):
    rows = ["site,year,a11,a12,a21,a22", "A,2001,0,2,.5,.1", "A,2002,0,3,.4,.2", "B,2001,1,1,.2,0"]
    stack = jp.read_matrix(saved("|".join(",".join(np.array(r.split(","))[order]) for r in rows)))
    first, second = np.array([[0, 2], [0.5, 0.1]]), np.array([[0, 3], [0.4, 0.2]])
    assert_array_equal(stack.sel(site="A"), [first, second])
    assert stack.year.values.tolist() == [2001, 2002, 2001]


def test_a_stack_gives_periodic_and_stochastic_growth(saved, command):
    path = saved("site,year,a11,a12,a21,a22|A,1,1,1,1,1|A,2,.1,.1,.1,.1")
    stack = jp.read_matrix(path)
    close(jp.periodic_growth_rate(stack).growth_rate, (2 * 0.2) ** 0.5)
    assert_allclose(jp.stochastic_growth_rate(stack).growth_rate, (2 * 0.2) ** 0.5, rtol=0.02)
    assert f"all in turn: {0.4**0.5:.6f}" in command(f"demography {path}")


PLANTS = [
    *["seedling,small,0"] * 2,
    *["seedling,dead,0"] * 6,
    *("small,small,0", "small,large,2", "small,large,0", "small,Dead,2"),
    *("large,large,10", "large,small,20", "large,large,30", "large,dead,20", "large,large,20"),
]


@given(records=st.permutations(PLANTS))
def test_records_of_individuals_in_any_order(saved, records):
    path = saved("plant,stage,fate,fruits|" + "|".join(f"{i},{r}" for i, r in enumerate(records)))
    matrix = jp.read_fates(path, recruitment=0.5)
    assert matrix.from_stage.values.tolist() == ["seedling", "small", "large"]
    close(matrix, [[0, 0.5, 10], [0.25, 0.25, 0.2], [0, 0.5, 0.6]])
    assert matrix.records.values.tolist() == [8, 4, 5]


def test_offspring_enter_the_stage_that_nothing_else_enters(saved):
    records = "stage,fate,young|" + "|".join(PLANTS).replace("seedling", "tiny")
    assert jp.read_fates(saved(records)).from_stage.values.tolist() == ["tiny", "small", "large"]
    with pytest.warns(UserWarning, match="enters 'lagre'; check its spelling"):
        jp.read_fates(saved(records + "|lagre,dead,4"))


def test_fates_give_a_life_history_and_an_interval(saved, command):
    path = saved("stage,fate,fruits|" + "|".join(PLANTS))
    with pytest.warns(UserWarning, match="give the real number as recruitment"):
        found = jp.demography(jp.read_fates(path))
    visits = np.linalg.inv(np.eye(3) - [[0, 0, 0], [0.25, 0.25, 0.2], [0, 0.5, 0.6]])
    close(found.R0, [0, 1, 20] @ visits[:, 0])
    assert found.growth_rate_interval[0] < found.growth_rate < found.growth_rate_interval[1]
    assert "bootstrap interval" in command(f"demography {path} --recruitment 0.5")


@pytest.mark.parametrize(
    "text",
    [
        "fate/stage,young,adult|young,0,8|adult,.5,0",
        ",,stage,|,,young,adult|fate,young,0,8|,adult,.5,0",
        "fate,stage 1,stage 2|stage 1,0,8|stage 2,.5,0",
        "stage,fate,young|1,2,0|1,0,0|2,0,8",
    ],
)
def test_the_command_tells_a_matrix_from_records_of_fates(saved, command, text):
    assert re.search(r"growth rate +2\.000000", command(f"demography {saved(text)}"))


def test_the_bootstrap_of_one_survival_is_binomial(saved):
    matrix = jp.read_fates(
        saved("stage,fate,young|" + "adult,adult,0|" * 140 + "adult,dead,0|" * 60)
    )
    expected = stats.binom.ppf([0.025, 0.975], 200, 0.7) / 200
    assert_allclose(matrix.growth_rate_interval, expected, atol=1.01 / 200)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("stage,fate,young|a1,a2,0|a2,deda,3", "row 3, column 2.*no record starts from"),
        ("stage,fate,young|a1,a2,0|,dead,3|a2,dead,1", "has no stage"),
        ("stage,fate,young|a1,a2,0|a2,dead,-3", "row 3, column 3"),
        ("stage,fate,young,n|a1,a2,0,40|a2,dead,3,9", "how many individuals"),
        ("plant,stage,fate|1,a1,a2|2,a2,dead", "needs columns"),
        ("stage,fate,young|red,blue,1|blue,red,1", "which stage.*stages="),
    ],
)
def test_doubtful_fates(saved, text, message):
    with pytest.raises(ValueError, match=message):
        jp.read_fates(saved(text))


def test_a_lost_individual_is_not_a_death_unless_it_is_said_to_be(saved):
    path = saved("stage,fate,young|adult,adult,0|adult,dead,0|adult,,0|adult,,0")
    with pytest.warns(UserWarning, match="2 of the records.*dead=''"):
        assert jp.read_fates(path).item() == 0.5
    assert jp.read_fates(path, dead="").item() == 0.25


def test_openpyxl_keeps_its_warnings(tmp_path):
    book, path = openpyxl.Workbook(), Path(tmp_path / "counts.xlsx")
    for row in (["year", "count"], [1, 5], [2, 6]):
        book.active.append(row)
    book.save(tmp_path / "plain.xlsx")
    extension = b'<extLst><ext uri="{CCE6A557-97BC-4B89-ADB6-D9C93CAAB3DF}"/></extLst></worksheet>'
    with zipfile.ZipFile(tmp_path / "plain.xlsx") as plain, zipfile.ZipFile(path, "w") as own:
        for name in plain.namelist():
            own.writestr(name, plain.read(name).replace(b"</worksheet>", extension))
    with pytest.warns(UserWarning, match="extension"):
        openpyxl.load_workbook(path)
    with warnings.catch_warnings(action="error"):
        assert jp.read_census(path).values.ravel().tolist() == [5, 6]
