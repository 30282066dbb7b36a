"""A real daemon on a simulated polarised stream, and what is made of its store."""

import json
import re

import numpy as np
import pytest

from monitor.records.chunks import Pulses
from monitor.zeromq.wire import encode
from tests.daemon.browser import chromium_page
from tests.daemon.test_restart import WEBHOOK
from tests.processes import in_process, wait_for
from tests.streams import LOGNORMAL_WEEK, cut, simulate

pytestmark = pytest.mark.slow

CHUNKS = [*cut(simulate([200, 300], snr=200, polarisation={"pulses": {301: 0.4, 302: 0.4}}), [4])]
FALLEN = "(39|40|41)%"
WORDS = rf"Linearly polarised: \d+% and \d+% before it, {FALLEN} and {FALLEN} after it, usually 8"


def test_a_fall_in_polarisation_reaches_the_notice_the_page_the_report_and_a_survey(
    daemon, hook, cli, exported, tmp_path
):
    live = daemon(*LOGNORMAL_WEEK, WEBHOOK, "ingest.idle_s=1")
    live.push(encode(chunk, "vela") for chunk in CHUNKS)
    [notice] = wait_for(lambda: [each for each in hook.taken if each["level"] == "warning"])
    assert "the pulses were 40% linearly polarised" in notice["additional_info"]
    with chromium_page() as page:
        page.open(live)
        page.shows("#counted", "Linearly polarised")
        assert re.search(WORDS, page.texts("#counted figcaption")[0])
        page.run("document.querySelector('#counted button').click()")
        labels = [int(text[:2]) for text in page.texts("#stack text") if "% linear" in text]
        assert labels == pytest.approx([85, 85, 40, 40], abs=12)
        assert page.complaints() == []

    # An alert that is worked out again from the store has the same evidence.
    span = "--from", "2016-09-18T00:00:17", "--to", "2016-09-18T00:00:28", "--reason", "A trial"
    cli("exclude", live.out, *span)
    cli("exclude", live.out, *span, "--undo")
    live.stop()
    last = exported(live.out, "alerts")[-1]
    assert last["id"] != notice["id"]
    assert "the pulses were 40% linearly polarised" in last["summary"]

    cli("report", live.out)
    assert re.search(WORDS, (live.out / "report.html").read_text())
    cli("survey", live.out / "captures", "--out", tmp_path / "survey", "--workers", 1)
    stored, surveyed = (
        [float(row["linear_fraction"] or "nan") for row in exported(each, "pulses")]
        for each in (live.out, tmp_path / "survey")
    )
    np.testing.assert_allclose(surveyed, stored, atol=1e-3)
    assert float(exported(tmp_path / "survey", "events")[1]["usual_linear_fraction"]) > 0.8


def test_stokes_parameters_with_no_npol_are_rejected_and_give_no_null(daemon):
    live = daemon("ingest.idle_s=1")

    def undeclared(chunk: Pulses):
        topic, header, values = encode(chunk, "vela")
        header = {key: value for key, value in json.loads(header).items() if "pol" not in key}
        return [topic, json.dumps(header).encode(), values]

    live.push(map(undeclared, CHUNKS))
    assert live.metric("messages_dropped_total", reason="values") >= len(CHUNKS) - 3
    live.stop()
    assert "give npol and pol_type" in live.log
    assert len(in_process("export", live.out, "--table", "events")[1].splitlines()) == 1
