import struct

import pytest

from monitor.errors import InputError
from monitor.formats.registry import refuse_unsupported
from tests.ephemeris.sky import PAR, polyco
from tests.ephemeris.test_predictors import PREDICTOR
from tests.formats.writers import read

EPHEMERIDES = [PAR, polyco(0, 60) * 2, PREDICTOR]


@pytest.mark.parametrize("repeats", [1, 1000])
@pytest.mark.parametrize("text", EPHEMERIDES, ids=["par", "polyco", "predictor"])
def test_an_ephemeris_of_any_length_is_named_as_such(tmp_path, text, repeats):
    (path := tmp_path / "a.dat").write_text("# For tonight\n" + text * repeats)
    with pytest.raises(InputError, match="it is an ephemeris"):
        read(path)


@pytest.mark.parametrize("data", [b"1 0.25\n2 -1.5\n" * 64, bytes(range(256))])
@pytest.mark.parametrize("text", EPHEMERIDES[::2], ids=["par", "predictor"])
def test_data_under_an_ephemeris_is_not_one(tmp_path, text, data):
    (path := tmp_path / "a").write_bytes(text.encode() + data + b"\n3 1\n")
    with pytest.raises(InputError) as refusal:
        read(path)
    assert "ephemeris" not in str(refusal.value).removeprefix(str(path))


def test_a_profile_under_a_polyco_is_not_one(tmp_path):
    assert refuse_unsupported(tmp_path, (polyco(0, 60) + "0.25\n" * 128).encode()) is None


@pytest.mark.parametrize("order", "<>")
def test_a_timer_archive_is_known_though_it_holds_an_ephemeris(tmp_path, order):
    header = struct.pack(f"{order}104x d i 68x d 16x i", 0.5, 57734, 0.0894, 128).ljust(1024, b"\0")
    (path := tmp_path / "a.ar").write_bytes(header + f"\n{PREDICTOR}{PAR}".encode())
    with pytest.raises(InputError, match=r"Timer archive.*psrconv"):
        read(path)
