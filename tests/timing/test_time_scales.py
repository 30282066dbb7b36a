"""Every epoch says what time it is. The true delays to the barycentre are astropy's."""

from datetime import datetime
from decimal import Decimal

import pytest

import monitor
from monitor.notify.notice import Origin, notice_of
from monitor.records.dates import unix_s
from monitor.settings.load import load
from monitor.settings.schema import Settings
from monitor.store.reader import open_results
from tests.processes import in_process
from tests.timing.campaigns import Campaign
from tests.timing.nights import DAY_S, MJD, seconds, to_barycentre_s


class AtBarycentre(Campaign):
    def tim(self):
        arrivals_s = self.arrivals_s()
        mjds = (MJD + Decimal(each) / DAY_S for each in arrivals_s + to_barycentre_s(arrivals_s))
        return "FORMAT 1\n" + "".join(f"t 1400.0 {mjd:.14f} 50.0 @\n" for mjd in mjds)


@pytest.mark.parametrize(("kind", "scale"), [(Campaign, "UTC"), (AtBarycentre, "TDB")])
def test_an_alert_its_notice_and_its_solution_agree_on_both_times(tmp_path, kind, scale):
    campaign = kind.of("long tracks", 0, days=8, decays=())
    out = campaign.replay(tmp_path)
    utc_mjd = campaign.epoch_tdb_mjd - to_barycentre_s(campaign.glitch_s) / DAY_S
    assert abs(utc_mjd - campaign.epoch_tdb_mjd) * DAY_S > 150
    with open_results(out) as results:
        alert = results.alerts()[-1]
    notice = notice_of(alert, Origin(load(Settings, None, []), "current", False, ""))
    tdb_s = seconds(notice["epoch_tdb_mjd"])
    earth_s = tdb_s - to_barycentre_s(tdb_s)
    assert notice["time_scale"] == scale
    assert seconds(notice["trigger_mjd"]) == pytest.approx(
        tdb_s if scale == "TDB" else earth_s, abs=0.1
    )
    told_s = datetime.fromisoformat(notice["trigger_time"]).timestamp()
    assert told_s == pytest.approx(unix_s(MJD + earth_s / DAY_S), abs=0.1)
    assert f" {scale} and " in alert.summary
    assert ("UTC" in alert.summary) == (scale == "UTC")
    in_process("report", out)
    assert f" {scale} and " in (out / "report.html").read_text()

    solution = monitor.solve(out, tmp_path / "solution")
    assert solution["epoch_tdb_mjd"] == pytest.approx(campaign.epoch_tdb_mjd, abs=60 / DAY_S)
    assert solution["epoch_utc_mjd"] == pytest.approx(utc_mjd, abs=60 / DAY_S)
