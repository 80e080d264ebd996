import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import reserve_opt as ro
from reserve_opt.maps.text_grids import write_grid

GRID = [[0.05, 0.07, 0.03], [0.04, 0.5, 1.25], [2, 0, 0.07]]
PLAIN = "0.05,0.07,0.03\n0.04,0.5,1.25\n2,0,0.07\n"
ROWS = PLAIN.splitlines()


def read(folder, content):
    path = folder / "prey.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return ro.read_grid(path)


def labelled(header, labels):
    return "\n".join([header, *(f"{a},{row}" for a, row in zip(labels, ROWS, strict=True))])


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.rstrip(),
        *(PLAIN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",\n")),
        *(PLAIN.replace(",", mark) for mark in (";", "\t", " ", "   ", ", ", "|")),
        *(
            PLAIN.encode(code)
            for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        PLAIN.replace(",", ";").replace(".", ","),
        '"0,05","0,07","0,03"\n"0,04","0,5","1,25"\n2,0,"0,07"\n',
        f"Densité des proies; relevé 2024\n\n{PLAIN}".encode("cp1252"),
        f"Prey,,\n,,\n{PLAIN},,\nSource: survey,,\n",
        f"sep=,\n# a comment\n{PLAIN}",
        f"V1,V2,V3\n{PLAIN}",
        f"west,middle,east\n{PLAIN}",
        f"Price per cell\n{PLAIN.replace(',', ' ')}",
        f"0,1,2\n{PLAIN}",
        labelled(",0,1,2", "012"),
        labelled('"","V1","V2","V3"', ['"1"', '"2"', '"3"']),
        labelled('"V1","V2","V3"', "123"),
        labelled("row,a,b,c", "xyz"),
        labelled("row,a,b,c", "123"),
        labelled('"","V1","V2","V3"', "358"),
        labelled(",2,3,4", "567"),
        labelled(",100,200,300", [900, 800, 700]),
    ],
)
def test_a_grid_reads_however_it_was_saved(folder, content):
    assert read(folder, content).tolist() == GRID


@pytest.mark.parametrize("gap", ["", "NA", "NaN", "#N/A"])
def test_cells_without_data(folder, gap):
    grid = read(folder, f"{gap},{gap},{gap}\n{gap},0.5,1\n{gap},2,{gap}\n")
    assert np.nan_to_num(grid, nan=-1).tolist() == [[-1, -1, -1], [-1, 0.5, 1], [-1, 2, -1]]


@pytest.mark.parametrize("text", ["a,b,c\n,0.5,\n,1.5,\n", ",0,1,2\n0,,0.5,\n1,,1.5,\n"])
def test_an_empty_column_with_a_label_keeps_its_place(folder, text):
    assert np.nan_to_num(read(folder, text)).tolist() == [[0, 0.5, 0], [0, 1.5, 0]]


def test_whole_numbers_that_count_are_data(folder):
    assert read(folder, "1,2,3\n4,5,6\n7,8,9").tolist() == [[1, 2, 3], [4, 5, 6], [7, 8, 9]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no numbers"),
        ("0.1,0.2\n0.3\n", "line 2 has 1 values and the first row has 2"),
        ("0.1,0.2\n0.3,high\n", "line 2 has 'high'"),
        ("#DIV/0!,0.2\n0.3,0.4\n", "line 1 has '#DIV/0!'"),
        ("0.3,0.4\n#REF!,#REF!\n", "line 2 has '#REF!'"),
        ("0.1,x\n0.3,0.4\n", "line 1 has 'x'"),
        ("0.1,0.2\n0.3,5%\n", "not a number"),
        ("0.1;0,2\n0.3;0,4\n", "one decimal mark"),
        ("1,200;3\n4;5\n", "decimals or thousands"),
        ("0,1,2\n4,4,5\n7,1,2\n", "labels or data"),
        ("0,0.5,3\n1,2.5,3\n2,2,1\n", "labels or data"),
        (",2,3\n4,5,6\n7,8,9\n", "labels or data"),
        ("x,y,prey\n0,0,0.05\n0,1,0.07\n", "not a grid"),
        ("y,50,150\n4999650,0.1,0.2\n4999750,0.3,0.4\n4999850,0.5,0.6\n", "Put north first"),
        ("-,-,-\n0.1,0.2,0.3\n", "has '-'"),
        ("None,0.2\nNone,0.3\n", "has 'None'"),
        ("0,05\n0,07\n", "split at its comma"),
        ("0.1,0.2\n,\n0.3,0.4\n", "a gap or a row without data"),
        (f"1,2,3\n{PLAIN}", "labels or data"),
        (b"PK\x03\x04\x14\x00\x06\x00", "not a text file"),
    ],
)
def test_doubtful_files_are_refused(folder, content, message):
    with pytest.raises(ro.InputError, match=f"prey.csv.*{message}"):
        read(folder, content)


@given(
    arrays(
        float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(0, 1e9) | st.just(np.nan)
    )
)
def test_what_is_written_reads_back_exactly(tmp_path_factory, grid):
    path = tmp_path_factory.mktemp("grids") / "grid.csv"
    write_grid(path, grid)
    assert np.array_equal(ro.read_grid(path), grid, equal_nan=True)


def listed(header, columns):
    rows = [",".join(f"{value:.10g}" for value in row) for row in np.column_stack(columns)]
    return "\n".join([header, *rows] if header else rows)


NUMBERS = np.arange(24)
X, Y = 500_050 + 100 * (NUMBERS % 6), 4_999_950 - 100 * (NUMBERS // 6)
VALUES = np.random.default_rng(1).uniform(0.03, 0.09, 24).round(3)
SHUFFLED = np.random.default_rng(2).permutation(24)


@pytest.mark.parametrize(
    "content",
    [
        listed("id,cost,status,xloc,yloc", [NUMBERS + 1, 10.5 + NUMBERS % 7, 0 * X, X, Y]),
        listed("id,cost", [NUMBERS + 1, VALUES]),
        listed("PUID,COST,STATUS", [NUMBERS + 1, VALUES, 0 * X]).replace(",", "\t"),
        listed("species,pu,amount", [0 * X + 1, NUMBERS, VALUES]),
        listed("Easting (m),Northing (m),prey", [X, Y, VALUES]),
        listed("POINT_X,POINT_Y,grid_code", [X, Y, VALUES]),
        listed('"","x","y","layer"', [NUMBERS + 1, X, Y, VALUES]),
        listed("lon,lat," + ",".join(f"bio{n}" for n in range(9)), [X, Y, *[VALUES] * 9]),
        listed("V1,V2,V3", [X, Y, VALUES]),
        listed("lon_wgs84,lat_wgs84,price", [VALUES, VALUES[::-1], VALUES]),
        listed("PLANNING_UNIT,COST", [NUMBERS + 1, X]),
        listed("# id,cost,status", [NUMBERS + 1, X, 0 * X]),
        listed("id\tcost\tstatus", [NUMBERS + 1, X, 0 * X]),
        listed("", [np.append(each, each[0]) for each in (X, VALUES, Y)]),
        listed("", [X, Y, *[VALUES] * 9]),
        listed("", [X, Y, VALUES]).replace(",", " "),
        listed("", [VALUES, X, Y]),
        listed("", [NUMBERS // 6, NUMBERS % 6, VALUES]),
        listed("", [each[SHUFFLED] for each in (NUMBERS // 6, NUMBERS % 6, VALUES)]),
        listed("", [10.5 + 0.1 * (NUMBERS % 6), 60.3 - 0.1 * (NUMBERS // 6), VALUES]),
        listed("", [10 + VALUES[SHUFFLED], 60 + VALUES[::-1], VALUES]),
    ],
    ids=lambda content: content[:20],
)
def test_a_list_of_places_is_never_taken_for_a_grid(folder, content):
    with pytest.raises(ro.InputError, match="list of places"):
        read(folder, content)


@pytest.mark.slow
def test_narrow_grids_are_not_taken_for_lists(folder):
    random = np.random.default_rng(1)
    for _ in range(300):
        shape = random.integers(4, 30), random.integers(3, 9)
        grid = (
            random.choice([0.03, 0.04, 0.05, 0.07], shape)
            if random.random() < 0.5
            else random.lognormal(3, 1, shape)
        )
        write_grid(folder / "grid.csv", grid)
        assert np.array_equal(ro.read_grid(folder / "grid.csv"), grid)
