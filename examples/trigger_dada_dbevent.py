#!/usr/bin/env python3
"""Have PSRDADA's dada_dbevent save the voltages about the event on the standard input.

    trigger_dada_dbevent.py HOST PORT HEADER

HEADER is a file with the present observation's DADA header. The request is in the format of
PSRDADA 1.1.0, commit 70ebbbd of github.com/mirror-psrdada/mirror-psrdada-code.
"""

import json
import math
import re
import socket
import sys
import time
from datetime import datetime
from pathlib import Path

MARGIN_S = 1.0


def unix_s(text):
    return datetime.strptime(text, "%Y-%m-%dT%H:%M:%S.%f%z").timestamp()


def dada_time(second):
    return time.strftime("%Y-%m-%d-%H:%M:%S.0", time.gmtime(second))


host, port, header_path = sys.argv[1:]
notice = json.load(sys.stdin)
# An alert comes too late, and the times of a drill are not in the ring buffer.
if "event" not in notice or notice["alert_tense"] != "current":
    sys.exit()

header = dict(re.findall(r"(?m)^(\w+)[ \t]+([^\s#]+)", Path(header_path).read_text()))
centre_mhz = float(header["FREQ"])
half_band_mhz = abs(float(header["BW"])) / 2
reference_mhz = notice.get("reference_mhz", centre_mhz)


def delay_s(mhz):
    return notice["dm"] / 2.41e-4 * (mhz**-2 - reference_mhz**-2)


start_s = unix_s(notice["start_time"]) + delay_s(centre_mhz + half_band_mhz) - MARGIN_S
end_s = unix_s(notice["end_time"]) + delay_s(centre_mhz - half_band_mhz) + MARGIN_S
# dada_dbevent drops the whole of a span that starts in data it has already saved. Asking second
# by second loses nothing when one event closely follows another.
seconds = range(math.floor(start_s), math.ceil(end_s))
details = f"{notice['dm']} {notice['snr']:.2f} {notice['period_s']:.6f} 0"  # DM, S/N, width, beam
lines = [f"N_EVENTS {len(seconds)}", header["UTC_START"]]
lines += [f"{dada_time(second)} {dada_time(second + 1)} {details}" for second in seconds]
with socket.create_connection((host, int(port)), timeout=5) as connection:
    connection.sendall("".join(f"{line}\n" for line in lines).encode())
