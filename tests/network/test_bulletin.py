import json

import numpy as np

from monitor.network.bulletin import ROW, VERSION, decode
from monitor.settings.schema import VELA_PERIOD_S
from monitor.vetoes.rules import Veto


def test_a_member_may_send_any_veto_but_the_networks_own():
    rows = np.zeros(len(Veto) + 1, ROW)
    rows["pulse"] = rows["veto"] = range(len(rows))
    rows["mjd"] = 57000 + rows["pulse"] * 1e-6
    rows["period_s"] = VELA_PERIOD_S
    header = json.dumps({"version": VERSION, "next": {}}).encode()
    received = decode([header, rows.tobytes()], VELA_PERIOD_S)
    assert received.rows["veto"].tolist() == [veto for veto in Veto if veto != Veto.CONTRADICTED]
