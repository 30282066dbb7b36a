"""Define the format of the store. A change to it needs a new FORMAT_VERSION, and a migration."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TypeAlias

import numpy as np

from monitor.records.rotations import LINEAR_COLUMNS

FILE_NAME = "results.sqlite"
CATALOGUE_NAME = "survey.sqlite"
REPORT_NAME = "report.html"
SOLUTIONS_FOLDER = "solutions"
"""This subfolder of the results holds a folder for each glitch alert that has been solved."""
DRILL_FOLDER = "drill"
"""This subfolder of a daemon's results holds the results of simulated messages."""
DRILL_IS_OVER = "daemon.drill_is_over"
"""This part of a drill's `snapshot` is true once the drill has ended."""
FORMAT_VERSION = 10
APPLICATION_ID = int.from_bytes(b"GLMN")
BULK_BLOCK_BYTES = 16384
"""A survey uses this `page_size` in SQLite, as its rows are large. A daemon's commits are small."""

FORMAT_1_ROTATION = np.dtype(
    [
        ("pulse", "<i8"),
        ("mjd", "<f8"),
        ("residual_s", "<f8"),
        ("period_s", "<f4"),
        ("snr", "<f4"),
        ("width_s", "<f4"),
        ("ln_bf", "<f4"),
        ("status", "u1"),
        ("veto", "u1"),
        ("live", "?"),
    ]
)
FORMAT_2_ROTATION = np.dtype([*FORMAT_1_ROTATION.descr, ("flux_ratio", "<f4"), ("rarity", "<f4")])
UNPOLARISED_ROTATION = np.dtype(
    [
        *FORMAT_2_ROTATION.descr,
        # This counts from `mjd`. It is NaN if the pulse was not timed, or has only a residual.
        ("arrival_s", "<f4"),
        ("setup", "u1"),  # This number changes with whatever may shift the arrival times.
    ]
)
"""A page with no polarisation has these shorter records."""
ROTATION = np.dtype([*UNPOLARISED_ROTATION.descr, *((name, "<f4") for name in LINEAR_COLUMNS)])
"""A page packs records of this dtype, as a row of SQL for each would cost more than the pipeline.
"""
StoredRotation: TypeAlias = np.void
"""A stored rotation is one record of a page, of dtype ROTATION."""
LOCKS_IN_SETUP = 16
"""A record's `setup` is this times its segment, plus its lock. Before format 8 it was their sum."""

DIP = np.dtype(
    [("pulse", "i8")]
    + [(name, "f8") for name in ("mjd", "live_s", "period_s", "flux_ratio", "rarity", "usual_snr")]
)
"""This dtype holds a row of the table `dips`."""

# Each cause in `tallies` is either a veto's reason or one of these.
LIVE = "live"
MISSING = "missing"
BETWEEN = "between observations"
NO_FLUX = "arrival times only"

# SQLite copies the comments inside a CREATE TABLE into the file, so those are part of the format.
_SCHEMA = f"""
PRAGMA auto_vacuum = INCREMENTAL;
PRAGMA journal_mode = WAL;
BEGIN;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};

-- A row records each start of a command that wrote here.
CREATE TABLE runs (
    number INTEGER PRIMARY KEY,
    command TEXT NOT NULL,
    version TEXT NOT NULL,
    started_utc TEXT NOT NULL,
    source TEXT NOT NULL,
    simulated INTEGER NOT NULL,
    settings TEXT NOT NULL  -- JSON
);
-- A page holds the rotations from first_pulse to last_pulse. Any that have no record are missing.
CREATE TABLE pages (
    first_pulse INTEGER PRIMARY KEY,
    last_pulse INTEGER NOT NULL,
    last_mjd REAL NOT NULL,
    recorded_s REAL NOT NULL,  -- The length of all the records so far, removed ones too.
    records BLOB NOT NULL,
    record_bytes INTEGER NOT NULL
);
-- These sums say how much of each hour was live, and why the rest was not. They outlast the pages.
CREATE TABLE tallies (
    hour INTEGER NOT NULL,  -- floor(24 MJD)
    cause TEXT NOT NULL,
    rotations INTEGER NOT NULL,
    nanoseconds INTEGER NOT NULL,
    PRIMARY KEY (hour, cause)
) WITHOUT ROWID;
CREATE TABLE events (
    pulse INTEGER PRIMARY KEY,
    mjd REAL NOT NULL,
    kind TEXT NOT NULL,
    ln_bf REAL,
    beta_s REAL,
    veto TEXT NOT NULL,
    beta_error_s REAL,
    arrival_s REAL,  -- After the start of the rotation, like window_start_s.
    arrival_error_s REAL,
    snr REAL,
    usual_snr REAL,
    live_s REAL NOT NULL,  -- All the live time up to here.
    period_s REAL NOT NULL,
    bin_s REAL NOT NULL,
    window_start_s REAL NOT NULL,
    excess_variance REAL,
    best_fit TEXT,  -- JSON: tau_s (after the start of the window), beta_s and coefficients.
    window_bins INTEGER NOT NULL,
    flux BLOB NOT NULL,  -- Little-endian float32, rotations by bins; the event's is the middle one.
    flux_ratio REAL,
    rarity REAL,
    file TEXT NOT NULL DEFAULT '',
    file_pulse INTEGER,
    linear_fraction REAL,
    usual_linear_fraction REAL,
    linear_fractions TEXT,  -- JSON: that of each rotation in `flux`.
    seen_by TEXT NOT NULL DEFAULT '',  -- With the next, names of a network's members.
    contradicted_by TEXT NOT NULL DEFAULT ''
);
-- A row is an event that was fitted again by a sampler.
CREATE TABLE follow_ups (
    pulse INTEGER PRIMARY KEY,
    sampler TEXT NOT NULL,
    outcome TEXT NOT NULL,
    ln_bf REAL,
    ln_bf_error REAL,
    beta_s REAL,
    beta_error_s REAL,
    note TEXT NOT NULL
);
-- These are usual pulses, chosen at random. They are removed with their pages.
CREATE TABLE specimens (
    pulse INTEGER PRIMARY KEY,
    mjd REAL NOT NULL,
    snr REAL,
    residual_s REAL,
    arrival_s REAL,  -- By the template, from the first bin of the window.
    period_s REAL NOT NULL,
    bin_s REAL NOT NULL,
    excess_variance REAL,
    flux BLOB NOT NULL  -- The window: little-endian float16, in units of the noise.
);
CREATE TABLE alerts (
    number INTEGER PRIMARY KEY,
    id TEXT NOT NULL,
    level TEXT NOT NULL,
    type TEXT NOT NULL,
    mjd REAL NOT NULL,
    far_hz REAL,
    delta_nu_over_nu REAL,
    delta_nu_over_nu_error REAL,
    epoch_mjd REAL,
    epoch_error_s REAL,
    sigma REAL,
    record_number INTEGER NOT NULL,
    state TEXT NOT NULL,
    trigger_mjd REAL NOT NULL,
    summary TEXT NOT NULL,
    pulses TEXT NOT NULL,  -- JSON
    gap_start_mjd REAL,
    gap_end_mjd REAL,
    clock_step_ruled_out INTEGER,
    epoch_tdb_mjd REAL,
    aliases TEXT,  -- JSON
    time_scale TEXT NOT NULL DEFAULT 'UTC',
    UNIQUE (id, record_number)
);
-- A row is a notice that a channel is or was owed.
CREATE TABLE outbox (
    number INTEGER PRIMARY KEY,
    channel TEXT NOT NULL,
    id TEXT NOT NULL,
    record_number INTEGER NOT NULL,
    notice TEXT NOT NULL,  -- JSON
    sent_utc TEXT,
    reached TEXT NOT NULL DEFAULT '',  -- Digests of those of its recipients that have it already.
    UNIQUE (channel, id, record_number)
);
CREATE TABLE self_tests (
    pulse INTEGER PRIMARY KEY,
    recovered INTEGER NOT NULL,
    ln_bf REAL,
    visible_flux_fraction REAL
);
-- This holds the parts of the pipeline's state as of the last page, or else a survey's checkpoints.
CREATE TABLE snapshot (part TEXT PRIMARY KEY, value TEXT NOT NULL);
-- A row is a pulse that is rare enough to be a dip, and may be an event. A late veto deletes it.
CREATE TABLE dips (
    pulse INTEGER PRIMARY KEY,
    mjd REAL NOT NULL,
    live_s REAL NOT NULL,  -- All the live time up to here.
    period_s REAL NOT NULL,
    flux_ratio REAL NOT NULL,
    rarity REAL NOT NULL,
    usual_snr REAL NOT NULL
);
-- A row sums the sensitivity of one hour's live rotations in one range of S/N, numbered by `band`.
-- Dividing each of the last four columns by `rotations` gives its mean.
CREATE TABLE sensitivity (
    hour INTEGER NOT NULL,
    band INTEGER NOT NULL,  -- floor(200 / usual_snr), and at most 31.
    rotations INTEGER NOT NULL,
    nanoseconds INTEGER NOT NULL,
    usual_snr REAL NOT NULL,
    ln_scatter REAL NOT NULL,
    event_ratio REAL NOT NULL,
    event_rarity REAL NOT NULL,
    PRIMARY KEY (hour, band)
) WITHOUT ROWID;
-- A row is a mean of up to a minute of arrival times, with the spin model as it then stood.
CREATE TABLE toas (
    number INTEGER PRIMARY KEY,
    mjd REAL NOT NULL,  -- The next two hold it to every digit.
    mjd_day INTEGER NOT NULL,
    seconds REAL NOT NULL,
    error_s REAL NOT NULL,
    site TEXT NOT NULL,
    system TEXT NOT NULL,
    arrivals INTEGER NOT NULL,
    residual_s REAL,
    reference TEXT NOT NULL,
    frequency_hz REAL NOT NULL,
    frequency_error_hz REAL NOT NULL,
    frequency_derivative_hz_s REAL NOT NULL,
    glitch_limit REAL,
    pulse INTEGER NOT NULL DEFAULT -1,  -- The last rotation that went into it; -1 if it is unknown.
    ra_deg REAL,
    dec_deg REAL,
    mhz REAL
);
CREATE TABLE phase_steps (
    number INTEGER PRIMARY KEY,
    mjd REAL NOT NULL,
    step_s REAL NOT NULL,
    pulse INTEGER NOT NULL DEFAULT -1
);
-- A row is a dip or event that was vetoed after its page was written.
CREATE TABLE late_vetoes (pulse INTEGER PRIMARY KEY, veto TEXT NOT NULL);
-- A row is a ruling on a stretch of rotations. set_aside.py explains which rulings hold, and how
-- readers apply them.
CREATE TABLE faults (
    number INTEGER PRIMARY KEY,
    first_pulse INTEGER NOT NULL,
    last_pulse INTEGER NOT NULL,
    start_mjd REAL NOT NULL,
    end_mjd REAL NOT NULL,
    state TEXT NOT NULL,
    reason TEXT NOT NULL,
    summary TEXT NOT NULL,
    mjd REAL NOT NULL
);
-- These rows are the share of `tallies` that the row of `faults` with that number sets aside.
CREATE TABLE fault_tallies (
    number INTEGER NOT NULL,
    hour INTEGER NOT NULL,
    cause TEXT NOT NULL,
    rotations INTEGER NOT NULL,
    nanoseconds INTEGER NOT NULL
);
-- A row is something that a person on call has done. The columns are the fields of an Act.
CREATE TABLE acts (
    number INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    kind TEXT NOT NULL,
    who TEXT NOT NULL,
    utc TEXT NOT NULL,
    note TEXT NOT NULL,
    alert TEXT NOT NULL,
    level TEXT NOT NULL,
    start_mjd REAL,
    end_mjd REAL,
    time_scale TEXT NOT NULL,
    outcome TEXT NOT NULL
);
-- A row holds a daemon's timing stage and alerter, as they were just before that rotation.
CREATE TABLE states (
    pulse INTEGER PRIMARY KEY,
    live_ns INTEGER NOT NULL,  -- All the live time up to here.
    last_fault INTEGER NOT NULL,  -- The number of the last row of `faults` that there then was.
    is_fresh_start INTEGER NOT NULL,  -- 1 if it does not follow from the rotations before it.
    parts BLOB NOT NULL  -- Compressed JSON
);
COMMIT;
"""


@contextmanager
def empty_store() -> Iterator[sqlite3.Connection]:
    """Yield a store of the present format in memory, which can be asked about its tables."""
    with closing(sqlite3.connect(":memory:")) as connection:
        connection.executescript(_SCHEMA)
        yield connection


def journals_of(path: Path) -> tuple[Path, Path]:
    """Return the names of SQLite's journal, and of the journal's index."""
    return Path(f"{path}-wal"), Path(f"{path}-shm")


def create(path: Path, block_bytes: int = 4096) -> None:
    """Make an empty store, under its name only once it is whole."""
    draft = path.with_suffix(".draft")
    # SQLite would take the journal of a store that was removed for the new one's.
    for leftover in (*path.parent.glob(f"{draft.name}*"), *journals_of(path)):
        leftover.unlink(missing_ok=True)
    with closing(sqlite3.connect(draft)) as connection:
        connection.executescript(f"PRAGMA page_size = {block_bytes}; {_SCHEMA}")
    draft.replace(path)
