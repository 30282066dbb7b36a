import time
from dataclasses import replace

import numpy as np
import pytest

from tests.ephemeris.sky import F0_HZ, MJD, PAR, observe, polyco
from tests.processes import wait_for
from tests.streams import cut

EXPIRY, MIDNIGHT_UNIX_S = "ephemeris_expiry_timestamp_seconds", (MJD - 40587) * 86400


def test_an_ephemeris_runs_out_and_is_replaced_while_the_stream_goes_on(daemon, exported, tmp_path):
    (path := tmp_path / "polyco.dat").write_text(polyco(0, 4))
    monitor = daemon(f"pulsar.ephemeris={path}")
    chunks = list(observe(0, 480, nulls=[1000, 3000, 5000]))
    assert monitor.metric(EXPIRY) == pytest.approx(MIDNIGHT_UNIX_S + 240, abs=0.01)

    monitor.push([*chunks[:5], replace(chunks[5], mjd=MJD + 9), *chunks[5:20]])
    wait_for(lambda: "runs out in 0.1 hours" in monitor.log)
    assert "does not cover" not in monitor.log
    monitor.push(chunks[20:30])
    wait_for(lambda: "going on at a constant period" in monitor.log)

    new = polyco(0, 10, F0_HZ * (1 - 5e-6))
    path.write_text(new[:-9])
    wait_for(lambda: "keeping the old ephemeris" in monitor.log)
    path.write_text(new)
    wait_for(lambda: monitor.metric(EXPIRY) > MIDNIGHT_UNIX_S + 599)
    monitor.push(chunks[30:])
    monitor.stop()
    assert "Folding by polyco.dat again" in monitor.log
    assert not exported(monitor.out, "alerts")
    nulls = [int(row["pulse"]) for row in exported(monitor.out, "events") if not row["veto"]]
    assert np.allclose(nulls, [1000, 3000, 5000], atol=1)


@pytest.mark.long
def test_the_stream_does_not_wait_for_pint(daemon, tmp_path):
    pytest.importorskip("pint")
    (path := tmp_path / "vela.par").write_text(PAR)
    monitor = daemon(f"pulsar.ephemeris={path}", "pulsar.site=parkes")
    assert monitor.metric(EXPIRY) == np.inf
    for count, chunk in enumerate(cut(observe(0, 300), [1000])):  # noqa: B007
        monitor.push([chunk])
        time.sleep(0.1)
        if "Folding by vela.par again" in monitor.log:
            break
    assert "until PINT has reached" in monitor.log
    assert 3 < count < 1400
    monitor.stop()
