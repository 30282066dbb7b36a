"""Combine the finished stores of some members."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from monitor.errors import InputError
from monitor.network.bulletin import Bookmark, Heartbeat, decode
from monitor.network.reading import bulletin_after, store_id
from monitor.network.stage import Network
from monitor.records.findings import Findings
from monitor.records.sources import names_same_pulsar
from monitor.settings.schema import SAME_PERIOD, Settings
from monitor.store import schema
from monitor.store.coverage import stored_pulsar
from monitor.store.reader import Results, open_own_results

log = logging.getLogger(__name__)


@contextmanager
def open_members(folders: Sequence[Path]) -> Iterator[dict[str, Results]]:
    """Open the members' stores by name, or raise InputError if they cannot be combined."""
    paths = [each.parent if each.name == schema.FILE_NAME else each for each in folders]
    paths = [each.resolve() for each in paths]
    if repeated := [path for path, count in Counter(paths).items() if count > 1]:
        raise InputError(f"{repeated[0]}: it is named twice, and cannot be its own witness")
    # Folders of one name go by as many of their parents' names as tell them apart.
    depth = next(n for n in range(1, 999) if len({p.parts[-n:] for p in paths}) == len(paths))
    with ExitStack() as stack:
        stores = {
            "-".join(path.parts[-depth:]).lower(): stack.enter_context(open_own_results(folder))
            for path, folder in zip(paths, folders, strict=True)
        }
        _check_alike(list(stores.values()))
        yield stores


def heartbeat_of(results: Results) -> Heartbeat:
    """Return what a member's store says of its dish."""
    clock = results.last_run()["settings"].get("publish", {}).get("clock", "")
    pulsar = stored_pulsar(results)
    return Heartbeat(
        pulsar=pulsar.name, simulated=results.is_simulated, clock=clock, site=pulsar.site
    )


def with_stored_pulsar(settings: Settings, results: Results) -> Settings:
    """Return the settings with a store's pulsar, unless they describe one of their own."""
    stored = results.last_run()["settings"]["pulsar"]
    names = {"name", "period", "dm", "ra", "dec"} - settings.pulsar.model_fields_set
    pulsar = settings.pulsar.model_copy(update={name: stored[name] for name in names})
    return settings.model_copy(update={"pulsar": pulsar})


def combine_stores(
    network: Network,
    stores: Mapping[str, Results],
    period_s: float,
    show: Callable[[float], None] = lambda share: None,
) -> Iterator[Findings]:
    """Yield the network's findings. `show` is given the share of the rotations that are read."""
    heartbeats = {name: heartbeat_of(results) for name, results in stores.items()}
    unread = set(stores)
    junk: Counter[tuple[str, str]] = Counter()
    query = "SELECT total(length(records) / record_bytes) FROM pages"
    rotations = sum(results.db.execute(query).fetchone()[0] for results in stores.values())
    for name, results in stores.items():
        network.members[name].bookmark = Bookmark(store=store_id(results))
    while True:
        end_s = network.next_end_s
        behind = [name for name in sorted(unread) if network.members[name].front_s < end_s]
        for name in behind:
            frames = bulletin_after(stores[name], network.members[name].bookmark, heartbeats[name])
            bulletin = decode(frames, period_s)
            network.receive(name, bulletin)
            junk.update({(name, reason): count for reason, count in bulletin.junk.items()})
            if not bulletin.more:
                unread.remove(name)
            show(
                sum(each.counts["received"] for each in network.members.values()) / (rotations + 1)
            )
        if not behind and end_s == math.inf:
            break
        if not behind:
            yield network.step(end_s)
    yield network.use_news_before(math.inf)
    for (name, reason), count in junk.items():
        what = "are of another period" if reason == "pulsar" else "make no sense"
        log.warning("%s: %s of its rows %s, and are left out", name, f"{count:,}", what)


def _check_alike(stores: list[Results]) -> None:
    first = stored_pulsar(stores[0])
    for results in stores:
        pulsar = stored_pulsar(results)
        if results.is_network:
            raise InputError(
                f"{results.folder}: it is a network's; name the folders of its members"
            )
        if not any(results.rows("SELECT 1 FROM tallies")):
            raise InputError(f"{results.folder}: it holds no rotation, unless a drill's")
        is_other = names_same_pulsar(pulsar.name, first.name) is False
        if is_other or not math.isclose(pulsar.period, first.period, rel_tol=SAME_PERIOD):
            raise InputError(
                f"{results.folder}: it is of {pulsar.name} ({pulsar.period:.4g} s), and "
                f"{stores[0].folder} is of {first.name} ({first.period:.4g} s)"
            )
    simulated = [results for results in stores if heartbeat_of(results).simulated]
    if 0 < len(simulated) < len(stores):
        raise InputError(f"{simulated[0].folder}: it is simulated, and cannot join real data")
