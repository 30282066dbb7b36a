"""Which rotations a capture keeps, and what gives way when room is short. Each lasts a second."""

import shutil

import pytest
from astropy.io import fits

from monitor.capture.catalogue import NOTE_NAME
from tests.capture.blocks import Rig, starts_s

DAY = 86400
# This holds two and a half captures of ten minutes, at 256 bins.
BUDGET_BYTES = 1.4e6
BUDGET = f"capture.max_disk_gb={BUDGET_BYTES / 1e9}"


def assert_covers(seconds, first, last):
    """Each rotation is there once, with at most a file's length more on each side."""
    assert seconds == list(range(seconds[0], seconds[-1] + 1))
    assert first - 61 <= seconds[0] <= first
    assert last <= seconds[-1] <= last + 61


def night(rig, day, alert):
    rig.feed(day * DAY, day * DAY + 400)
    rig.hear(alert, day * DAY + 400)
    rig.feed(day * DAY + 400, day * DAY + 800)
    assert rig.size_bytes() <= BUDGET_BYTES


def test_the_buffer_rolls_and_a_watch_keeps_nothing(tmp_path):
    rig = Rig(tmp_path)
    rig.feed(0, 2000)
    rig.hear("watch", 2000)
    assert not rig.captured()
    assert 450 <= len(starts_s(tmp_path.glob("capture-buffer/*"))) <= 600


def test_a_warning_and_a_later_glitch_share_one_copy_of_each_rotation(tmp_path):
    rig = Rig(tmp_path)
    rig.feed(0, 1000)
    rig.hear("warning", 1000)
    rig.feed(1000, 1500)
    assert_covers(rig.seconds(), 700, 1300)
    rig.hear("warning", 1500)
    rig.hear("glitch", 1500, trigger_s=1400)
    rig.feed(1500, 3000)
    assert_covers(rig.seconds("warning"), 700, 1800)
    assert [path.name for path in (tmp_path / "captures").iterdir()] == ["warning"]


def test_a_glitch_is_kept_from_before_its_epoch_and_from_before_a_gap(tmp_path):
    rig = Rig(tmp_path)
    rig.feed(0, 1000)
    rig.hear("glitch-1", 1000, trigger_s=860)
    rig.feed(1000, 3000)
    assert_covers(rig.seconds(), 560, 1300)
    rig.feed(DAY, DAY + 100)
    rig.hear("glitch-2", DAY + 100, trigger_s=DAY / 2, gap_start_s=3000)
    rig.feed(DAY + 100, DAY + 1000)
    seconds = rig.seconds("glitch-2")
    assert_covers([each for each in seconds if each < DAY], 2700, 2999)
    assert_covers([each for each in seconds if each >= DAY], DAY, DAY + 400)


def test_times_that_come_again_belong_to_another_capture(tmp_path):
    rig = Rig(tmp_path)
    for name in ("warning-1", None, "warning-2"):
        rig.feed(0, 100)
        if name:
            rig.hear(name, 100)
        rig.feed(100, 200)
    assert rig.seconds("warning-1") == rig.seconds("warning-2") == list(range(200))


def test_a_change_of_set_up_or_a_small_step_back_begins_a_file_and_loses_nothing(tmp_path):
    rig = Rig(tmp_path)
    rig.feed(0, 10)
    rig.feed(10, 20, npol=4)
    rig.feed(20, 30, npol=4, nbin=128)
    rig.feed(25, 40, npol=4, nbin=128)
    rig.hear("warning", 40)
    assert len(rig.captured()) == 4
    assert rig.seconds() == sorted([*range(30), *range(25, 40)])


def test_the_buffer_and_a_capture_go_on_after_restarts(tmp_path):
    Rig(tmp_path).feed(0, 500)
    (tmp_path / "capture-buffer/0000_57734.99900000.part").write_bytes(b"SIMPLE  = cut short")
    second = Rig(tmp_path)
    second.feed(500, 600)
    second.hear("warning", 600)
    third = Rig(tmp_path)
    third.feed(600, 1200)
    assert_covers(third.seconds(), 300, 900)


def test_old_warnings_give_way_and_a_glitch_never_does_until_it_is_retracted(tmp_path):
    rig = Rig(tmp_path, BUDGET)
    night(rig, 0, "glitch")
    kept = rig.seconds("glitch")
    for day in range(1, 5):
        rig = Rig(tmp_path, BUDGET)
        night(rig, day, f"warning-{day}")
    assert rig.seconds("glitch") == kept
    assert not (tmp_path / "captures/warning-1").exists()
    assert_covers(rig.seconds("warning-4"), 4 * DAY + 100, 4 * DAY + 700)
    rig.hear("glitch", 5 * DAY, state="retracted")
    for day in (5, 6):
        night(rig, day, f"warning-{day}")
    assert not rig.captured("glitch")


@pytest.mark.parametrize("why", ["brought back", "its note is damaged"])
def test_a_capture_that_may_be_a_glitchs_is_kept(tmp_path, why):
    rig = Rig(tmp_path, BUDGET)
    night(rig, 0, "glitch")
    kept = rig.seconds()
    rig.hear("glitch", 900, state="retracted")
    if why == "brought back":
        rig.hear("glitch-again", 4000, trigger_s=400, state="ended")
    else:
        (tmp_path / "captures/glitch" / NOTE_NAME).write_text("[")
    rig = Rig(tmp_path, BUDGET)
    for day in range(1, 4):
        night(rig, day, f"warning-{day}")
    assert rig.seconds("glitch") == kept


def test_warnings_without_end_stay_in_the_budget_and_leave_room_for_a_glitch(tmp_path):
    rig = Rig(tmp_path, BUDGET)
    for start_s in range(0, 6000, 200):
        rig.feed(start_s, start_s + 200)
        rig.hear(f"warning-{start_s}", start_s + 200)
        assert rig.size_bytes() <= BUDGET_BYTES
    rig.hear("glitch", 6000)
    rig.feed(6000, 6400)
    assert set(range(5700, 6300)) <= set(rig.seconds())


def test_bins_are_averaged_until_a_capture_fits_and_the_files_say_so(tmp_path):
    rig = Rig(tmp_path, BUDGET)
    rig.feed(0, 1000, nbin=2048)
    rig.hear("glitch", 1000)
    rig.feed(1000, 1320, nbin=2048)
    assert_covers(rig.seconds(), 700, 1300)
    assert rig.size_bytes() <= BUDGET_BYTES
    for path in rig.captured():
        assert fits.getval(path, "NBIN", "SUBINT") == 512
        assert "2048 bins were averaged to 512." in fits.getheader(path)["COMMENT"]


def test_glitches_that_fill_the_budget_stop_the_capture_until_one_is_moved(tmp_path):
    rig = Rig(tmp_path / "out", BUDGET)

    def fill():
        for day in range(9):
            night(rig, day, f"glitch-{day}")

    with pytest.raises(OSError, match="max_disk_gb is used up"):
        fill()
    assert_covers(rig.seconds("glitch-0"), 100, 700)
    shutil.move(rig.folder / "captures/glitch-0", tmp_path)
    night(rig, 9, "glitch-9")
    assert_covers(rig.seconds("glitch-9"), 9 * DAY + 100, 9 * DAY + 700)


def test_nothing_is_written_or_removed_under_the_floor_of_free_space(tmp_path):
    night(Rig(tmp_path), 0, "warning")
    rig = Rig(tmp_path, "capture.min_free_gb=1e9")
    before_bytes = rig.size_bytes()
    with pytest.raises(OSError, match="min_free_gb"):
        rig.feed(800, 900)
    assert rig.size_bytes() == before_bytes


def test_drills_give_way_first_and_spare_the_real_buffer_and_the_newest_capture(tmp_path):
    real = Rig(tmp_path, BUDGET)
    night(real, 0, "warning")
    paths = {path for path in tmp_path.rglob("*") if path.is_file()}
    drill = Rig(tmp_path / "drill", BUDGET, beside=real)
    for day in range(3):
        night(drill, day, f"glitch-{day}")
        assert real.size_bytes() <= BUDGET_BYTES
    assert all(path.exists() for path in paths)
    assert not drill.captured("glitch-0")
    assert_covers(drill.seconds("glitch-2"), 2 * DAY + 100, 2 * DAY + 700)
    drill.catalogue.begin_era()
    drill.buffer.sort()
    drills_bytes = drill.size_bytes()
    real.feed(DAY, DAY + 600)
    assert drill.size_bytes() < drills_bytes
    assert_covers(real.seconds("warning"), 100, 700)
