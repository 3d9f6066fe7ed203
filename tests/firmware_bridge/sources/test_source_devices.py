import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firmware_bridge.sources.devices import DeviceMap
from firmware_bridge.sources.reading import SourceError


def mapped(*pairs):
    devices = DeviceMap()
    for pair in pairs:
        devices.add(*pair)
    return devices


@settings(max_examples=40)
@given(st.integers(1, 0xFFFF))
def test_every_spelling_of_an_rnti_matches(rnti):
    for spelling in (f"{rnti:#x}", f"0X{rnti:04X}", f"{rnti:x}", f"{rnti}"):
        assert mapped((spelling, "cam")).user_of(f"{rnti:#x}") == "cam"
        assert mapped((f"{rnti:#x}", "cam")).user_of(spelling) == "cam"


@pytest.mark.parametrize(
    ("written", "device"),
    [
        ("02-00-5E-10-00-0A", "02:00:5e:10:00:0a"),
        ("0200.5e10.000a", "02:00:5e:10:00:0a"),
        ("70:B3:D5:7E:D0:00:1A:2B", "70b3d57ed0001a2b"),
        (str(0x70B3D57ED0001A2B), "70b3d57ed0001a2b"),
        ("Router-Ä", "router-ä"),
    ],
)
def test_spellings_of_addresses_and_names(written, device):
    assert mapped((written, "cam")).user_of(device) == "cam"


def test_other_devices_keep_their_own_ids():
    devices = mapped(("10", "x"), ("b", "y"), ("1-2", "z"))
    assert [devices.user_of(each) for each in ("16", "11", "12", "Cam")] == [
        "16",
        "11",
        "12",
        "Cam",
    ]


def test_digits_that_fit_two_devices_are_pointed_out_unless_the_map_settles_it():
    unsure, sure = mapped(("70", "a")), mapped(("70", "a"), ("46", "b"))
    assert [unsure.user_of(each) for each in ("0x46", "0x70")] == ["a", "a"]
    assert "matched both '0x46' and '0x70'" in unsure.warnings[0]
    assert ([sure.user_of(each) for each in ("0x46", "0x70")], sure.warnings) == (["b", "a"], [])


@pytest.mark.parametrize("mark", ["=", " = ", ",", ";", "\t", "  "])
def test_a_map_file(tmp_path, mark):
    path, devices = tmp_path / "map", DeviceMap()
    text = f'# radios\r\n\r\n0x46{mark}cam-1  # on the mast\r\n"0x47"{mark}"café 2"'
    path.write_bytes(text.encode("utf-16"))
    devices.add_file(path)
    assert [devices.user_of(each) for each in ("0x46", "0x47")] == ["cam-1", "café 2"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0x46=a\n46=b\n", "line 2: '46' cannot be both 'a' and 'b'"),
        ("0x46=a\n0x47\n", "line 2: write a device and its user"),
        ("# none yet\n", "it names no device"),
        ("0x46=" + "u" * 65, "line 1: write DEVICE=USER"),
    ],
)
def test_a_bad_map_file_names_the_line(tmp_path, text, message):
    (tmp_path / "map").write_text(text)
    with pytest.raises(SourceError, match=message):
        DeviceMap().add_file(tmp_path / "map")


def test_a_spreadsheet_with_a_header_in_a_code_page(tmp_path):
    path, devices = tmp_path / "map.csv", DeviceMap()
    path.write_bytes("Radios;;\nUser;Note;Device\ncafé;;0x46\n".encode("cp1252"))
    devices.add_file(path)
    assert "no device matched the map" in devices.warnings
    assert devices.user_of("0x46") == "café"
    assert devices.warnings == ["the map is not UTF-8, so it was read as Windows-1252"]
