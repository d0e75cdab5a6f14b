import numpy as np
import pandas as pd
import pytest
import rdata
import xarray as xr
from numpy.testing import assert_array_equal

import xpanel as xp

UNITS = ["NA", "b", "c", "d"]
# Not symmetric, so that a transposed reading fails.
W = pd.DataFrame([[0, 0.25, 0.75, 0], [1, 0, 0, 0], [0, 2, 0, 0], [0, 0, 0, 0]], UNITS, UNITS)
LINKS = "NA,b,0.25\nNA,c,0.75\nb,NA,1\nc,b,2\nd,,\n"
FILES = {
    "matrix.csv": W.to_csv(),
    "columns reordered.csv": W[UNITS[::-1]].to_csv(index_label="unit"),
    "decimal commas.csv": "Weights\n\n" + W.to_csv(sep=";", decimal=","),
    "header only.csv": W.to_csv(index=False),
    "no corner.txt": W.to_csv(sep=" ", index_label=False),
    "links.csv": "state,other,share\n" + LINKS,
    "no header.csv": LINKS,
    "named columns.csv": "weight,to,from\n0.25,b,NA\n0.75,c,NA\n1,NA,b\n2,b,c\n,,d\n",
    "a.gwt": "0 4 map id\n" + LINKS.replace("d,,", "d,d,0").replace(",", " "),
}


def load(folder, name, text):
    (folder / name).write_text(text, newline="")
    return xp.read_weights(folder / name)


@pytest.mark.parametrize("name", FILES)
def test_every_layout_gives_the_same_matrix(tmp_path, name):
    found = load(tmp_path, name, FILES[name]).to_pandas()
    assert sorted(found.index) == UNITS
    assert_array_equal(found.loc[UNITS, UNITS], W)


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("w.xlsx", W.to_excel),
        ("w.parquet", W.to_parquet),
        (
            "w.rds",
            lambda file: rdata.write_rds(
                file,
                pd.DataFrame(
                    {"unit": pd.Categorical(UNITS), **{u: W[u].to_numpy(float) for u in UNITS}}
                ),
            ),
        ),
        ("w.nc", xr.DataArray(W, dims=("i", "j"), name="W").to_netcdf),
    ],
)
def test_a_matrix_is_read_from_binary_formats(tmp_path, name, write):
    write(tmp_path / name)
    assert_array_equal(xp.read_weights(tmp_path / name).to_pandas().loc[UNITS, UNITS], W)


def test_gal_keeps_zeros_in_labels_and_units_without_neighbours(tmp_path):
    found = load(tmp_path, "a.GAL", "3\n01 1\n03\n02 0\n\n03 1\n01\n")
    assert list(found.labels) == ["01", "02", "03"]
    assert_array_equal(found.matrix.toarray(), np.array([[0, 0, 1], [0, 0, 0], [1, 0, 0]]))


def test_columns_that_r_renamed_are_matched_to_the_rows(tmp_path):
    found = load(tmp_path, "w.csv", ",X3,X1,X2\n1,5,0,1\n2,0,1,0\n3,0,1,0\n").to_pandas()
    assert found.loc[1, 3] == 5


def test_links_in_one_direction_only_are_pointed_out(tmp_path):
    with pytest.warns(xp.PanelWarning, match="one way only"):
        assert load(tmp_path, "w.csv", "from,to\n1,2\n2,3\n").matrix.nnz == 2


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("w.csv", W.to_csv(index=False, header=False), "no labels"),
        ("w.csv", W.rename(columns={"d": "e"}).to_csv(), "'d', 'e' are in only one"),
        ("w.csv", W.to_csv().replace("0.75", ""), "line 2, column 'c' is missing"),
        ("w.csv", W.to_csv().replace("0.75", "x"), r"'x' \(line 2, column 'c'\). Correct it\.$"),
        ("w.csv", W.iloc[:2].to_csv(), "neither a square matrix"),
        ("w.csv", LINKS + "b,NA,1\n", "line 3 and again in line 6"),
        ("w.gal", "2\na 2\nb\nb 1\na\n", "Line 3 should list 2 neighbours"),
        ("w.gal", "3\na 1\nb\nb 1\na\n", "announces 3 units"),
        ("w.gwt", "a b 1\nb a 1\n", "starts with its number of units"),
    ],
)
def test_faulty_weights_are_refused_with_the_place(tmp_path, name, text, message):
    with pytest.raises(xp.PanelError, match=message):
        load(tmp_path, name, text)


PATH = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]


@pytest.mark.parametrize(
    "text",
    [
        '"","from","to"\n"1",1,2\n"2",2,1\n"3",2,3\n"4",3,2\n',
        ",fips,nbr\n0,1,2\n1,2,1\n2,2,3\n3,3,2\n",
        '"from" "to"\n"1" 1 2\n"2" 2 1\n"5" 2 3\n"7" 3 2\n',
        ",from,to,weight\n1,1,2,1\n2,2,1,1\n3,2,3,1\n4,3,2,1\n",
        ",to,weight\n1,2,1\n2,1,1\n2,3,1\n3,2,1\n",
        "A,B,C\n0,1,0\n1,0,1\n0,1,0\n",
        ",V1,V2,V3\nA,0,1,0\nB,1,0,1\nC,0,1,0\n",
    ],
)
def test_what_r_and_pandas_add_is_never_taken_for_weights(tmp_path, text):
    assert_array_equal(load(tmp_path, "w.csv", text).matrix.toarray(), PATH)


@pytest.mark.parametrize(
    "text", ["id,from,to\n7,1,2\n9,2,1\n", "from,to,id\n1,2,1\n2,1,2\n2,3,3\n3,2,4\n"]
)
def test_a_column_that_may_only_number_the_links_is_refused(tmp_path, text):
    with pytest.raises(xp.PanelError, match="'id' may hold the weights"):
        load(tmp_path, "w.csv", text)


@pytest.mark.parametrize("labels", [["01001", "01003", "12001"], ["X01001", "X01003", "X12001"]])
def test_codes_match_whatever_their_leading_zeros(labels):
    x = xr.DataArray([[1.0, 1], [2, 2], [4, 4]], {"i": [12001, 1001, 1003], "t": [1, 2]})
    lagged = xp.transforms.spatial_lag(x, pd.DataFrame(PATH, labels, labels))
    assert lagged.sel(t=1, i=[1001, 1003, 12001]).values.tolist() == [4, 3, 4]


def test_a_matrix_that_names_only_its_rows(tmp_path):
    xr.DataArray(np.array(PATH, float), {"unit": list("ABC")}, ("unit", "other")).to_dataset(
        name="W"
    ).to_netcdf(tmp_path / "w.nc")
    assert xp.read_weights(tmp_path / "w.nc").labels.tolist() == list("ABC")


RING = pd.DataFrame([(0, 2, 0.5), (2, 0, 1.5), (1, 2, 2.5), (2, 1, 3.5), (3, 0, 1), (0, 3, 1)])


@pytest.mark.parametrize(
    ("name", "write"),
    [("w.csv", RING.to_csv), ("w.parquet", lambda file: RING.rename(columns=str).to_parquet(file))],
)
def test_the_numbers_that_pandas_gives_to_columns_are_no_link(tmp_path, name, write):
    write(tmp_path / name)
    found = xp.read_weights(tmp_path / name).to_pandas()
    assert (found.loc[0, 1], found.loc[0, 2], found.values.sum()) == (0, 0.5, 10)


@pytest.mark.parametrize("text", ["0,1\n0,1\n1,0\n1,2\n2,1\n", "0,1\n1,0\n1,2\n2,1\n"])
def test_a_first_line_of_zero_and_one_is_judged_by_the_other_links(tmp_path, text):
    assert_array_equal(load(tmp_path, "w.csv", text).matrix.toarray(), PATH)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,1\n1,2\n2,3\n3,1\n", "may be a link, or the numbers"),
        (RING.to_csv(index=False), "may be a link, or the numbers"),
        ("state,source,share\n" + LINKS, "Which of 'state' and 'source' is the unit"),
        ("unit,origin,weight\n" + LINKS, "Which of 'unit' and 'origin' is the unit"),
        ("from,to,id\n1,2,0\n2,1,1\n2,3,2\n3,2,3\n", "'id' may hold the weights"),
        ("id,first,second\n1,2,3\n2,3,1\n3,1,2\n4,1,2\n", "'second' may hold the weights"),
        (LINKS.replace("d,,", "d,,0.5"), "line 5 has a weight but no neighbour"),
    ],
)
def test_links_that_can_be_read_in_two_ways_are_refused(tmp_path, text, message):
    with pytest.raises(xp.PanelError, match=message):
        load(tmp_path, "w.csv", text)


def test_weights_under_an_unusual_name_are_pointed_out(tmp_path):
    with pytest.warns(xp.PanelWarning, match="'distance' is read as the weights"):
        found = load(tmp_path, "w.csv", "from,to,distance\n" + LINKS).to_pandas()
    assert_array_equal(found.loc[UNITS, UNITS], W)


def test_spellings_of_r_keep_their_meaning(tmp_path):
    island = load(tmp_path, "w.csv", "from,to\nA,B\nB,A\nC,NA\n")
    assert (list(island.labels), island.matrix.nnz) == (list("ABC"), 2)
    assert list(load(tmp_path, "w.csv", "from,to\n1e+05,7\n7,1e+05\n").labels) == [100_000, 7]
    namibia = load(tmp_path, "w.csv", W.rename(columns={"NA": "NA."}).to_csv()).to_pandas()
    assert_array_equal(namibia.loc[UNITS, UNITS], W)
