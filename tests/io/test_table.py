import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpu_stereo.errors import InputError
from gpu_stereo.io.table import HEIGHT, LATITUDE, LONGITUDE, read_table, refuse_swapped
from gpu_stereo.io.text import read_text

COLUMNS = {"lon": LONGITUDE, "lat": LATITUDE, "h": HEIGHT}
PLAIN = "lon,lat,h\n-122.18,46.125,1458.5\n10.5,-3.25,12\n"
VALUES = [[-122.18, 10.5], [46.125, -3.25], [1458.5, 12]]


def read(folder, content):
    path = folder / "points.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    table = read_table(path, COLUMNS)
    return [column.tolist() for column in (*table.lonlat(), table.numbers("h"))]


@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        ("Höhen, März\n\n" + PLAIN).encode("cp1252"),
        PLAIN.replace("lon,lat,h", "Долгота,Широта,Высота").encode("cp1251"),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", "\t").replace("\n", "\r\n\r\n"),
        PLAIN.replace(",", "   ").replace("\n", "\r"),
        PLAIN.replace("lon,lat,h", "Longitude (deg), LAT ,Height [m]") + ",,\n",
        PLAIN.replace("1458.5", '"1,458.5"').replace("-", "\u2212"),
        "Points with lon lat h in degrees\n" + PLAIN,
        "sep=;\nid;lon;lat;h\na;-122,18;46,125;1.458,5\nb;10,5;-3,25;12\n",
        PLAIN.replace("h\n", "h\n[deg],[deg],[m]\n"),
        PLAIN.replace("h\n", "h\n-,-,-\n"),
        PLAIN + "# measured in May, by GPS\n########\n",
        "# " + PLAIN.replace("-122.18", "237.82"),
    ],
)
def test_every_spelling_gives_the_same_numbers(tmp_path, content):
    np.testing.assert_allclose(read(tmp_path, content), VALUES, rtol=1e-14)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("title\n\n" + PLAIN + "\n1,2,high\n", "line 7: h is 'high'"),
        (PLAIN + "#VALUE!,2,3\n", "line 4: lon is '#VALUE!'"),
        (PLAIN + "#ЗНАЧ!,2,3\n", "line 4: lon is '#"),
        (PLAIN + "#N/A,2,3\n", "line 4: lon has no value"),
        (PLAIN.replace("h\n", "h\ndeg,deg,ft\n"), "line 2: h is in ft"),
        (PLAIN + "deg,deg,m\n", "line 4: lon is 'deg'"),
        (PLAIN + "1,2\n", "line 4: h has no value"),
        (PLAIN + "1,5,2,5,30\n", "line 4: has 5 values for 3 columns"),
        (PLAIN + '1,2,"1,234"\n', "line 4: .* decimals or thousands"),
        (PLAIN.replace("lon,lat", "lat,lon"), "line 2: .* swapped"),
        (PLAIN.replace(",h", ",h (ft)"), "no column for h"),
        ("lon,lat,h,H\n1,2,3,4\n", "two columns"),
        ("lon,lat,h\n", "no rows"),
        ("", "no column"),
        (b"PK\x03\x04\x00\x00\x00\x08\x01\x02", "not a text file"),
    ],
)
def test_faults_are_named(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_a_row_that_is_commented_out_is_named(tmp_path, caplog):
    assert read(tmp_path, PLAIN + "#1,2,3\n") == VALUES and "line 4" in caplog.text


def test_swapped_coordinates_are_told_by_the_scene():
    def inside(lon, lat):
        return (abs(lon - 5) < 1) & (abs(lat - 44) < 1)

    refuse_swapped("a.csv", np.array([5.0]), np.array([44.0]), inside)
    with pytest.raises(InputError, match="swapped"):
        refuse_swapped("a.csv", np.array([44.0]), np.array([5.0]), inside)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_text(tmp_path / "absent.txt")


@given(st.lists(st.floats(-9000, 9000), min_size=1, max_size=5), st.booleans())
def test_numbers_survive_either_decimal_mark(tmp_path_factory, heights, comma):
    text = "lon;lat;h\n" + "".join(f"1;2;{h!r}\n" for h in heights)
    text = text.replace(".", ",") if comma else text
    assert read(tmp_path_factory.mktemp("table"), text)[2] == heights


@given(st.text('0123456789,;.\n"-e \t#x', max_size=40).map(str.encode) | st.binary(max_size=40))
def test_any_content_is_read_or_refused(tmp_path_factory, content):
    try:
        values = read(tmp_path_factory.mktemp("table"), b"lon,lat,h\n" + content)
    except InputError as error:
        assert "points.csv" in str(error)
    else:
        assert np.isfinite(values).all()
