import datetime
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxpop as jp
from tests.helpers import close, radius

DATA = Path(__file__).parents[2] / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.exists(), reason="the real files are not distributed")
A = [[0, 1.25, 40], [0.5, 0.1, 0], [0, 0.375, 0.8]]
NAMED = ",egg,young,old\negg,0,1.25,40\nyoung,0.5,0.1,0\nold,0,0.375,0.8\n"
BARE = "0,1.25,40\n0.5,0.1,0\n0,0.375,0.8\n"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "data.csv"

    def save(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return path

    return save


@given(
    delimiter=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    comma=st.booleans(),
    title=st.sampled_from(["", "Table 1\n", "Rates in 2020, by stage\n\n"]),
    pad=st.sampled_from(["", " "]),
)
def test_a_matrix_however_it_is_saved(saved, delimiter, encoding, newline, comma, title, pad):
    text = NAMED.replace(",", f"{pad}{delimiter}{pad}")
    text = text.replace(".", ",") if comma and delimiter != "," else text
    matrix = jp.read_matrix(saved((title + text + "Source: us\n").replace("\n", newline), encoding))
    assert_array_equal(matrix, A)
    assert matrix.from_stage.values.tolist() == ["egg", "young", "old"]


@pytest.mark.parametrize(
    ("text", "first"),
    [
        (BARE, "stage0"),
        (BARE.replace(",", "   "), "stage0"),
        ("a,b,c\n" + BARE, "a"),
        ("1,2,3\n" + BARE, "1"),
        (NAMED.partition("\n")[2], "egg"),
        (NAMED.replace("egg", "0").replace("young", "1").replace("old", "2"), "0"),
        ("to\\from,egg,young,old\nOLD,0,0.375,0.8\negg,0,1.25,40\nyoung,50%,1e-1,0\n", "egg"),
        ("old,young,,egg,remark\n40,1.25,egg,0,x\n0,0.1,young,0.5,y\n0.8,0.375,old,0,z\n", "egg"),
        ("A = [0 1.25 40; 0.5 0.1 0; 0 0.375 0.8];\n", "stage0"),
    ],
)
def test_layouts(saved, text, first):
    matrix = jp.read_matrix(saved(text))
    assert_array_equal(matrix, A)
    assert matrix.dims == ("to_stage", "from_stage") and matrix.to_stage[0] == first


def test_strings_and_workbooks(tmp_path):
    for text in ("[0 1;0.5 0.1]", "[0 1 0.5 0.1]", "[0, 1; .5, 1e-1]"):
        assert_array_equal(jp.read_matrix(text), [[0, 1], [0.5, 0.1]])
    book = openpyxl.Workbook()
    for row in (
        ["Title"],
        [],
        [None, None, *"abc"],
        *([None, name, *rates] for name, rates in zip("abc", A, strict=True)),
    ):
        book.active.append(row)
    book.save(tmp_path / "m.xlsx")
    assert_array_equal(jp.read_matrix(tmp_path / "m.xlsx"), A)
    book.copy_worksheet(book.active)
    book.save(tmp_path / "m.xlsx")
    with pytest.raises(ValueError, match="several sheets"):
        jp.read_matrix(tmp_path / "m.xlsx")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NAMED.replace("0.1,", ","), "row 3, column 3: the empty cell has no value"),
        (NAMED.replace("0.1,", "O.1,"), "row 3, column 3: 'O.1' is not a number"),
        (NAMED.replace("0.1,", "-0.1,"), "is negative"),
        (NAMED + "total,0.5,1.7,40.8\n", "4 rows of 3"),
        ("0;1,250\n1;0\n", "row 1, column 2: '1,250' could be a decimal or thousands"),
        ("0;1,5\n0.5;0\n", "mixes decimal marks"),
        ("\n\n", "no table"),
        ("[0 __import__('os') 1 1]", "not a number"),
        ("1," * 11_000_000, "over the limit"),
    ],
    ids=range(9),
)
def test_what_is_wrong_is_named(saved, text, message):
    with pytest.raises(ValueError, match=message):
        jp.read_matrix(saved(text))


def test_warnings(saved):
    with pytest.warns(UserWarning, match="transposed"):
        jp.read_matrix(str(np.transpose(A).ravel().tolist()))
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert jp.read_matrix(saved(NAMED.replace("egg", "œuf"), "cp1252")).to_stage[0] == "œuf"


@pytest.mark.parametrize(
    "text",
    [
        "x,l(x),m(x),lxmx\n0,1,0,0\n1,0.5,2,1\n2,0.25,8,2\n3,0,,\n",
        "Age (years);Number alive;Fecundity\n2;250;8\n1;500;2\n0;1000;0\n",
        "AGE,Survival rate,b_x\nyears,per year,each\n0,0.5,0\n1,0.5,2\n2,0,8\n",
        "age class,qx,daughters per female\n0-1,50%,0\n1-2,50%,2\n2-3,100%,8\n",
    ],
)
def test_life_tables(saved, text):
    assert_array_equal(jp.read_life_table(saved(text), census="pre"), [[1, 4], [0.5, 0]])
    assert_array_equal(
        jp.read_life_table(saved(text), census="post"), [[1, 4, 0], [0.5, 0, 0], [0, 0.5, 0]]
    )


def test_an_open_age_class(saved):
    table = saved("age,px,mx\n0,0.5,0\n1+,0.8,2\n")
    for census in ("pre", "post"):
        close(radius(jp.read_life_table(table, census=census)), 1.8)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age,survival,mx\n0,1,0\n1,0.5,2\n2,0.2,3\n", "from birth or to the next age"),
        ("age,lx,mx\n0,1,0\n1,0.5,2\n2,0.6,3\n", "row 4, column 2"),
        ("age,lx,mx\n0,1,0\n1,0.5,\n2,0.4,3\n", "without fecundity"),
        ("age,lx,mx\n0,1,0\n1,0.5,1\n2,0.4,3\n5,0.1,1\n", "even spacing"),
        ("age,px,mx\n3,0.5,0\n4,0.5,1\n", "add age 0"),
        ("age,height\n0,1\n1,2\n", "needs columns"),
    ],
)
def test_doubtful_life_tables(saved, text, message):
    with pytest.raises(ValueError, match=message):
        jp.read_life_table(saved(text), census="post")


def test_a_census_with_replicates_and_gaps(saved):
    wide = "Jar,Week,L,A,notes\na,0,5,1,\na,2,NA,2,wet\na,6,7,3,\nB,2,8,4,\n"
    counts = jp.read_census(saved(wide))
    assert counts.time.values.tolist() == [0, 2, 4, 6] and counts.stage.values.tolist() == [
        "L",
        "A",
    ]
    assert_array_equal(counts.sel(replicate="a"), [[5, 1], [np.nan, 2], [np.nan] * 2, [7, 3]])
    long = pd.read_csv(saved(wide)).melt(["Jar", "Week"], ["L", "A"], "stage").to_csv()
    assert jp.read_census(saved(long)).equals(counts)


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d %b %Y", "%d.%m.%Y"])
def test_dates(saved, form):
    dates = [datetime.date(2021, month, 15) for month in (1, 2, 3, 5)]
    counts = jp.read_census(saved("date,n\n" + "".join(f"{d:{form}},{d.month}\n" for d in dates)))
    assert_array_equal(counts.values.ravel(), [1, 2, 3, np.nan, 5])
    assert counts.time[0] == np.datetime64("2021-01-15")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,n\n01/02/2021,1\n01/03/2021,2\n", "row 2, column 1.*day or month first"),
        ("t,n\n1,5\n2,6\n2,7\n", "row 4, column 1.*repeats a time"),
        ("t,n\n1,5\n2,6\n3,6\n4.5,7\n", "whole number of census intervals"),
        ("t,n\n1,5\n2,many\n3,7\n", "row 3, column 2"),
        ("9,5\n2,6\n", "no row of column names"),
    ],
)
def test_doubtful_censuses(saved, text, message):
    with pytest.raises(ValueError, match=message):
        jp.read_census(saved(text))


def test_a_small_database_in_the_list_layout(tmp_path, monkeypatch, command):
    U, F = np.array([[0, 0], [0.5, 0.2]]), np.array([[0, 3.0], [0, 0]])
    parts = [(U, F), (U * 3, F), (U, F * np.nan), (U, -F)]
    database = {
        "metadata": pd.DataFrame(
            {
                "SpeciesAccepted": ["Poa annua", *["Acer x"] * 3],
                "AnnualPeriodicity": 1.0,
                "Authors": "Us",
            }
        ),
        "matrixClass": [pd.DataFrame({"MatrixClassAuthor": ["seed", "plant"]})] * 4,
        "mat": [{"matA": u + f, "matU": u, "matF": f, "matC": 0 * u} for u, f in parts],
    }
    rdata.write_rda(tmp_path / "db.RData", {"compadre": database})
    monkeypatch.setenv("JAXPOP_CACHE", str(tmp_path))
    (grass,) = jp.read_compadre(tmp_path / "db.RData", "poa_annua")
    assert_array_equal(grass.A.sel(to_stage="seed"), [0, 3])
    assert (grass.problems, grass.citation, grass.projection_interval) == ("", "Us", 1)
    monkeypatch.setattr("jaxpop.readers.compadre.r_objects", None)  # so it must come from the cache
    for one, reason in zip(
        jp.read_compadre(tmp_path / "db.RData", "Acer x"),
        ("above 1", "missing", "negative"),
        strict=True,
    ):
        assert reason in one.problems
    assert "1.875000" in command("demography db.RData --species 'Poa annua'")  # R0 = 3 * 0.5 / 0.8


def test_commands_on_a_matrix(command):
    Path("m.csv").write_text(",J,A\nJ,0,8\nA,0.5,0\n")
    assert "2.000000" in command("demography m.csv") and Path("demography.png").exists()
    printed = command(
        "atlas m.csv fecundity_scale=0.1:2:2 survival_scale=0.9:1:2 --density all --response "
        "beverton_holt --measures lyapunov --no-early-exit"
    )
    assert "Wrote atlas.png" in printed


@needs_data
def test_the_real_tables():
    turtle = jp.demography(jp.read_matrix(DATA / "loggerhead.csv"))
    assert_allclose(turtle.growth_rate, 0.951549, atol=1e-6)
    settled = np.linalg.matrix_power(turtle.matrix.values, 500)[:, 0]
    close(turtle.stable_structure, settled / settled.sum())
    table = np.nan_to_num(np.genfromtxt(DATA / "cactus_finch.csv", delimiter=",", skip_header=1))
    for census in ("pre", "post"):
        rate = radius(jp.read_life_table(DATA / "cactus_finch.csv", census=census))
        close((table[:, 1] * table[:, 2] / rate ** table[:, 0]).sum(), 1)  # Euler and Lotka
    assert jp.read_census(DATA / "blowfly.csv").shape == (1, 180, 1)


@needs_data
@pytest.mark.parametrize(
    "name",
    [
        "Compadre.rda",
        "CompadreLegacy.RData",
        pytest.param("COMADRE_v.3.0.1.RData", marks=pytest.mark.slow),
    ],
)
def test_the_real_databases(name, monkeypatch):
    monkeypatch.setenv("JAXPOP_CACHE", "0")  # the cache would hide what the parser gives
    with warnings.catch_warnings(action="ignore"):
        (raw,) = rdata.read_rda(DATA / name, default_encoding="utf8").values()
    matrices = (
        [m["matA"] for m in raw["mat"]]
        if isinstance(raw, dict)
        else [m.matA for m in raw.data["mat"]]
    )
    found = jp.read_compadre(DATA / name)
    assert sum(not one.problems for one in found) > 0.7 * len(matrices)
    for one, matrix in zip(found, matrices, strict=True):
        assert one.species and one.citation
        if not one.problems:
            summary = jp.demography(one.A, survival=one.U)
            assert_allclose(
                summary.growth_rate, radius(np.asarray(matrix, float)), rtol=1e-6, atol=1e-6
            )
            if summary.stable_structure.notnull().all():
                vector = summary.stable_structure.values
                assert_allclose(
                    np.asarray(matrix, float) @ vector,
                    summary.growth_rate.item() * vector,
                    atol=1e-7,
                )
