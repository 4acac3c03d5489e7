"""Files as courses, packages and laboratories keep them."""

import datetime
import gzip
import itertools
import re
import struct
import unicodedata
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
from jaxpop.readers.r_files import r_objects
from tests.helpers import close, radius
from tests.test_readers import DATA, A, needs_data, saved  # noqa: F401

STAGES = ["egg", "young", "old"]


@pytest.mark.parametrize("header", ["S(x)", "s_x", "survival"])
def test_a_falling_column_of_counts_is_survivors(saved, header):  # noqa: F811
    table = saved(f"x,{header},b(x)\n0,400,0\n1,100,4\n2,50,16\n3,0,0\n")
    for census in ("pre", "post"):
        close(radius(jp.read_life_table(table, census=census)), 2)


@pytest.mark.parametrize(
    "text",
    [
        ",Control,,Fed,\nage,lx,mx,lx,mx\n0,1,0,1,0\n1,.5,2,.5,4\n2,.25,8,,\n",
        "Treatment,Control,Control,Fed,Fed\nage,lx,mx,lx,mx\n0,1,0,1,0\n1,.5,2,.5,4\n2,.25,8,0,0\n",
        "Control,,,,Fed,,\nage,lx,mx,,age,lx,mx\n0,1,0,,0,1,0\n1,.5,2,,1,.5,4\n2,.25,8,,,,\n",
        "Control,,,Fed,\nlx,mx,age,lx,mx\n1,0,0,1,0\n.5,2,1,.5,4\n.25,8,2,,\n",
        "Control\nage,lx,mx\n0,1,0\n1,.5,2\n2,.25,8\n\nFed\nage,lx,mx\n0,1,0\n1,.5,4\n",
    ],
    ids=["sharing ages", "titled throughout", "apart", "ages between", "one below the other"],
)
def test_two_life_tables(saved, text):  # noqa: F811
    with pytest.raises(ValueError, match=r"2 tables \(Control, Fed\).*table='Control'"):
        jp.read_life_table(saved(text), census="pre")
    assert_array_equal(
        jp.read_life_table(saved(text), census="pre", table="control"), [[1, 4], [0.5, 0]]
    )
    assert_array_equal(jp.read_life_table(saved(text), census="pre", table="Fed"), [[2]])


def test_tables_with_different_columns_lend_each_other_none(saved):  # noqa: F811
    path = saved(",Control,,Fed,\nage,lx,mx,px,mx\n0,1,0,.9,0\n1,.5,2,0,4\n")
    with pytest.raises(ValueError, match="Unknown table"):
        jp.read_life_table(path, census="pre", table="Fed")


def test_a_projection_that_happens_to_be_square_is_no_matrix(saved):  # noqa: F811
    text = ",a,b,,N0\na,0,8,,1\nb,0.5,0,,1\n\nyear,a,b\n1,1,1\n2,8,0.5\n3,4,4\n"
    assert_array_equal(jp.read_matrix(saved(text)), [[0, 8], [0.5, 0]])


def test_two_censuses_side_by_side(saved):  # noqa: F811
    path = saved(",Warm,,Cold,\nweek,L,A,L,A\n1,5,6,7,8\n2,1,2,3,4\n")
    with pytest.raises(ValueError, match="Warm, Cold"):
        jp.read_census(path)
    assert_array_equal(jp.read_census(path, table="Cold"), [[[7, 8], [3, 4]]])


def test_uneven_ages(saved):  # noqa: F811
    ages, alive, births = np.array([[0, 0.25, 0.75, 1.25], [1, 0.6, 0.3, 0.1], [0, 0, 3, 5]])
    path = saved(pd.DataFrame({"x": ages, "lx": alive, "mx": births}).to_csv(index=False))
    with pytest.raises(ValueError, match="even spacing.*step=0.25"):
        jp.read_life_table(path, census="pre")
    for census in ("pre", "post"):
        rate = radius(jp.read_life_table(path, census=census, step=0.25)) ** 4
        close((alive * births / rate**ages).sum(), 1)  # Euler and Lotka
    coarse = jp.read_life_table(path, census="pre", step=0.5)
    found = jp.demography(coarse, fecundity=coarse * (np.arange(len(coarse)) == 0)[:, None])
    close(
        [found.R0, 0.5 * found.cohort_generation_time],
        [1.4, np.average(ages, weights=alive * births)],
    )


def worksheet(path, *blocks):
    book = openpyxl.Workbook()
    for (top, left), rows in blocks:
        for i, row in enumerate(rows):
            for j, value in enumerate(row):
                book.active.cell(top + i, left + j, value)
    book.save(path)
    return path


@pytest.mark.parametrize("gap", [0, 2])
def test_a_matrix_on_a_busy_worksheet(tmp_path, gap, command):
    matrix = [[None, *STAGES], *([name, *row] for name, row in zip(STAGES, A, strict=True))]
    projection = [["year", *STAGES, "total"], *([t, 5.0, t, 1, 6 + t] for t in range(100))]
    blocks = [
        ((1, 1), [["Lab 4"]]),
        ((3, 2), [["Dry year"], *matrix]),
        ((4, 7), [["N0"], [9], [8], [7]]),
    ]
    path = worksheet(tmp_path / "a.xlsx", *blocks, ((8 + gap, 2), projection))
    for table in (None, "B4:E7", "c5:e7"):
        assert_array_equal(jp.read_matrix(path, table=table), A)
    assert jp.read_matrix(path).to_stage.values.tolist() == STAGES
    worksheet(
        path, *blocks, ((12, 2), [["Wet year"], [None, "a", "b"], ["a", 0, 8], ["b", 0.5, 0]])
    )
    with pytest.raises(ValueError, match="Dry year, Wet year"):
        jp.read_matrix(path)
    assert "2.000000" in command(f"demography {path} --table 'wet year' --transients")


def test_a_corner_of_a_matrix_is_not_taken_for_it(saved):  # noqa: F811
    text = ",a,b,c,d\na,1,2,,\nb,3,4,,\nc,,,,\nd,,,,5\ntotal,4,6,0,5\n"
    with pytest.raises(ValueError, match="5 rows of 4"):
        jp.read_matrix(saved(text), blank=0)


def r_item(value, **attributes):
    """R's serialisation, from its "R Internals" manual."""

    def words(*numbers):
        return struct.pack(f">{len(numbers)}i", *numbers)

    def string(text):
        return words(9 | 1 << 15, len(text.encode())) + text.encode()

    if isinstance(value, dict):
        value, attributes = list(value.values()), {"names": r_item(list(value)), **attributes}
    kind = 16 if isinstance(value[0], str) else 19 if isinstance(value[0], bytes) else 14
    body = {16: string, 19: bytes, 14: struct.Struct(">d").pack}[kind]
    pairs = b"".join(words(2 | 1 << 10, 1) + string(k) + v for k, v in attributes.items())
    head = words(kind | bool(attributes) << 9, len(value))
    return head + b"".join(map(body, value)) + (pairs and pairs + words(254))


def r_matrix(values):
    return r_item(np.ravel(values, "F"), dim=r_item([3, 3]), dimnames=r_item([r_item(STAGES)] * 2))


def rds(item):
    Path("x.rds").write_bytes(
        gzip.compress(b"X\n" + struct.pack(">3i", 2, 0x40000, 0x20300) + item)
    )
    return "x.rds"


def test_r_objects(command):
    matrix = jp.read_matrix(rds(r_matrix(A)))
    assert_array_equal(matrix, A)
    assert matrix.from_stage.values.tolist() == STAGES
    several = rds(r_item({"A85": r_matrix(np.eye(3)), "A86": r_matrix(A)}))
    with pytest.raises(ValueError, match="A85, A86"):
        jp.read_matrix(several)
    assert_array_equal(jp.read_matrix(several, table="A86"), A)
    assert f"{radius(A):.6f}" in command("demography x.rds --table A86")
    dates = r_item([0.0, 7, 14], **{"class": r_item(["Date"])})
    frame = r_item(
        {"date": dates, "n": r_item([4, np.nan, 6])}, **{"class": r_item(["data.frame"])}
    )
    counts = jp.read_census(rds(frame))
    assert_array_equal(counts.values.ravel(), [4, np.nan, 6])
    assert counts.time[1] == np.datetime64(datetime.date(1970, 1, 8))
    series = r_item([3.0, 4, 5], tsp=r_item([1821, 1823, 1]), **{"class": r_item(["ts"])})
    assert jp.read_census(rds(series)).time.values.tolist() == [1821, 1822, 1823]
    with pytest.raises(ValueError, match="no matrix or data frame"):
        jp.read_matrix(rds(r_item(["words"])))


@pytest.mark.parametrize("form", ["xdr", "ascii"])
@pytest.mark.parametrize("write", ["rda", "rds"])
def test_data_frames_that_another_program_wrote(tmp_path, form, write):
    frame = pd.DataFrame(
        {"site": pd.Categorical(["é", "é", "b", "b"]), "year": [1, 2, 1, 2], "N": [4.5, 5, 6, 7]}
    )
    path = tmp_path / f"a.{write}"
    getattr(rdata, f"write_{write}")(path, {"bears": frame}, file_format=form)
    counts = jp.read_census(path)
    assert_array_equal(counts.sel(replicate=["é", "b"])[..., 0], [[4.5, 5], [6, 7]])


@given(cut=st.integers(0, 280), byte=st.sampled_from([None, 0, 127, 255]))
def test_a_damaged_r_file_is_an_error_and_no_more(cut, byte):
    content = bytearray(b"X\n" + struct.pack(">3i", 2, 0x40000, 0x20300) + r_matrix(A))
    content[cut:] = b"" if byte is None else bytes([byte]) + content[cut + 1 :]
    try:
        assert byte is not None or not r_objects(bytes(content), "x.rds")
        r_objects(bytes(content), "x.rds")
    except ValueError as error:
        assert "cannot be read" in str(error)


def test_a_laboratory_sheet_says_how_to_read_it(saved):  # noqa: F811
    random = np.random.default_rng(0)
    rows = [
        (time, cup, *random.integers(0, 300, 4), trial, 0.1 * cup, "oat" if cup < 3 else "rye")
        for trial, cup, time in itertools.product((1, 2), (1, 2, 3), range(0, 10, 2))
    ]
    frame = pd.DataFrame(
        rows, columns="Time CupCode Larvae Pupae Adult Dead Trial Cpa Diet".split()
    )
    path = saved(frame.to_csv(index=False))
    with pytest.raises(ValueError, match="CupCode and Trial would tell") as refusal:
        jp.read_census(path)
    counts = eval(re.search(r"jp\.read_census\(.*?\)(?= \()", str(refusal.value))[0])
    assert counts.stage.values.tolist() == ["Larvae", "Pupae", "Adult", "Dead"]
    assert_array_equal(counts.values.reshape(-1, 4), frame.iloc[:, 2:6])
    some = jp.read_census(
        path, columns={"replicate": "CupCode"}, stages=["adult"], rows={"Trial": 2, "Diet": "Oat"}
    )
    assert_array_equal(some.values.ravel(), frame.query("Trial == 2 and Diet == 'oat'").Adult)
    with pytest.warns(UserWarning, match="'Cpa'.*may be a treatment"):
        jp.read_census(path, columns={"replicate": ["CupCode", "Trial"]})
    with pytest.raises(ValueError, match="did you mean 'oat'"):
        jp.read_census(path, rows={"Diet": "oats"})


def test_labels_that_are_nearly_one(saved):  # noqa: F811
    composed, apart = (unicodedata.normalize(form, "Forêt") for form in ("NFC", "NFD"))
    counts = jp.read_census(saved(f"site,t,n\n{composed},1,5\n{apart},2,6\n"))
    assert counts.replicate.values.tolist() == [composed]
    with pytest.warns(UserWarning, match=r"'North' \(row 2.*'North\.' \(row 4"):
        jp.read_census(saved("site,t,n\nNorth,1,5\nNorth,2,6\nNorth.,3,7\n"))
    with pytest.warns(UserWarning, match="differ only in punctuation"):
        jp.read_census(saved("ward,t,n\nN,1,5\nN,2,6\nN.,3,7\n"), rows={"ward": "N"})


@needs_data
def test_the_real_r_files():
    assert_allclose(radius(jp.read_matrix(DATA / "whale.rda")), 1.025441, atol=1e-6)
    assert_allclose(radius(jp.read_matrix(DATA / "hudsonia.rda", table="A85")), 0.959344, atol=1e-6)
    bears = jp.read_census(DATA / "grizzly.rda")
    assert_array_equal(bears.values.ravel(), rdata.read_rda(DATA / "grizzly.rda")["grizzly"].N)
    with pytest.raises(ValueError, match="read_compadre"):
        jp.read_matrix(DATA / "Compadre.rda")
