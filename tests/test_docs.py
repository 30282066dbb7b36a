"""The docs cannot drift: their commands are run, and their links and settings exist."""

import io
import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from monitor import __version__
from monitor.commands import COMMANDS, parser_for
from monitor.commands.options import settings_from
from monitor.settings.load import keys_of, load
from monitor.settings.reference import reference
from monitor.settings.schema import Settings
from monitor.simulator.scenario import Scenario
from monitor.store.schema import FORMAT_VERSION
from monitor.vetoes.rules import Veto
from tests.processes import COMMAND, in_process, wait_for

ROOT = Path(__file__).parents[1]
MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [*MANUAL, ROOT / "replay_data/README.md"]
PLACEHOLDERS = {"FILE": "vela.npy", "DIR": "results/one", "${PULSE_NUMBER}": "77", "MJD": "57734"}
FREE_PORTS = ["--set", "ingest.endpoint=ipc://stream", "--set", "http.listen=127.0.0.1:0"]
FLAG = r"--[a-z][\w-]*"
DOWNLOADS = {
    "PT0284_0611.dat.fil.tim.sp.asc": "J1453-6413/PT0284_0611.asc",
    "J0835-4510.tim": "timing/vela-utmost.tim",
    "J0835-4510.par": "timing/vela-2014.par",
    "residuals.csv": "vela-2016/residuals.csv",
}


def text_of(pages):
    return "".join(page.read_text() for page in pages)


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", (ROOT / page).read_text())


def commands_in(page, with_options=False):
    """Yield each command as a list of words. A synopsis gives the first of each list of choices."""
    unwanted = r"[\[\]]|\|[\w|]+" if with_options else r" \[-.*?\]|\|\S+"
    text = re.sub(r"\\\n\s*", "", page.read_text())
    for line in re.findall(r"(?m)^(?:    )?glitch-monitor (.*)$", text):
        words = shlex.split(re.sub(unwanted, "", line), comments=True)
        yield [PLACEHOLDERS.get(word, word) for word in words]


@pytest.fixture
def checkout(tmp_path):
    """Return a folder like the top of the repository, after the first example of archives.md."""
    for name in ("replay_data", "configs"):
        shutil.copytree(ROOT / name, tmp_path / name)
    run_script(blocks("docs/archives.md", "sh")[0], tmp_path)
    return tmp_path


def run_script(script, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = {"cwd": folder, "env": os.environ | {"PATH": path}, "text": True}
    done = subprocess.run(["sh", "-ec", script], capture_output=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_the_main_path_of_the_manual_runs_on_small_simulated_data(checkout, monkeypatch):
    """The long test below runs the same commands on the real downloads."""
    monkeypatch.chdir(checkout)
    shutil.copyfile("vela.npy", "PT0284_0611.dat.fil.tim.sp.asc")
    shutil.copyfile(ROOT / "tests/formats/toas/recovery.tim", "J0835-4510.tim")
    shutil.copyfile(ROOT / "tests/formats/toas/before.par", "J0835-4510.par")
    [done_by_checkout] = blocks("docs/archives.md", "sh")
    for page in ("getting-started", "archives"):
        for words in commands_in(ROOT / f"docs/{page}.md"):
            if words[0] == "demo":
                assert_starts(words, checkout, "Status page")
            elif words[0] == "run":
                assert_starts([*words, *FREE_PORTS], checkout, "Watching")
            elif shlex.join(words) not in done_by_checkout:
                status, _, warned = in_process(*words)
                assert status == 0, warned
    assert 1251 in pd.read_csv("events.csv")["pulse"].tolist()
    assert (checkout / "results/J1453/report.html").exists()
    assert (checkout / "solution/telegram.txt").exists()

    [example] = blocks("docs/python.md", "python")
    assert "1251" in run_script(f"python -c {shlex.quote(example)}", checkout)


def test_every_command_in_the_docs_parses_and_its_settings_load(monkeypatch):
    monkeypatch.chdir(ROOT)
    seen = set()
    for words in (words for page in PAGES for words in commands_in(page, with_options=True)):
        args = parser_for(words[0]).parse_args(words)
        if words[0] == "simulate":
            load(Scenario, args.scenario, args.set)
        elif "config" in args:
            # The reader writes the other files, from blocks that are loaded by another test.
            if args.config and args.config.parent.name != "configs":
                args.config = None
            settings_from(args)
        seen.add(words[0])
    assert seen == set(COMMANDS)


def test_every_flag_that_the_text_names_exists():
    helps = "".join(help_of(command) for command in COMMANDS)
    quoted = re.findall(rf"`(?:(?:{'|'.join(COMMANDS)}) )?(--[^`]+)`", text_of(PAGES))
    flags = set(re.findall(FLAG, " ".join(quoted)))
    assert "--overwrite" in flags
    assert flags - set(re.findall(FLAG, helps)) == set()


def help_of(command):
    with redirect_stdout(io.StringIO()) as printed, pytest.raises(SystemExit):
        parser_for(command).parse_args([command, "--help"])
    return printed.getvalue()


def test_the_manual_stays_within_20_000_words():
    """Words are counted as by `cat README.md docs/*.md | wc -w`."""
    assert len(text_of(MANUAL).split()) <= 20_000


@pytest.mark.long
@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_command_in_the_docs_runs(cli, checkout, real_data, page):
    flux = np.load(checkout / "vela.npy")[:100]
    rows = np.flatnonzero(np.isfinite(flux).all(axis=1))
    bins = (rows[:, None] * flux.shape[1] + np.arange(flux.shape[1])).ravel()
    columns = {"flux": flux[rows].ravel(), "pulse_number": bins // flux.shape[1]}
    time = 57734 + bins * 0.08938955 / flux.shape[1] / 86400
    pd.DataFrame({"time": time} | columns).to_hdf(checkout / "all_data.h5", key="data")
    for name, source in DOWNLOADS.items():
        shutil.copyfile(real_data / source, checkout / name)
    (checkout / "site.yaml").write_text("pulsar: {name: Vela}")
    (100 * np.nan_to_num(flux)).astype(np.int16).tofile(checkout / "power.raw")
    for number, words in enumerate(commands_in(page)):
        if page.name == "archives.md" and shlex.join(words) in blocks(page, "sh")[0]:
            continue  # `checkout` has run them.
        words = [re.sub(r"^/(var|data)/.*", ".", word) for word in words]
        if "results/one" in words and "--out" in words:
            words[words.index("--out") + 1] = f"results/{number}"
        if words[0] in ("run", "send"):
            ours = FREE_PORTS if words[0] == "run" else ["--to", "ipc://stream"]
            assert_starts([*words, *ours], checkout, "Watching|Following|Waiting")
        elif words[0] == "demo":
            assert_starts(words, checkout, "Status page")
        elif words[:2] == ["network", "-c"]:
            (checkout / words[2]).write_text("network: {members: {a: {endpoint: ipc://member}}}")
            assert_starts([*words, *FREE_PORTS[2:]], checkout, "Watching")
        elif words[0] == "network":
            for folder in words[1 : words.index("--out")]:
                cli("replay", "vela.npy", "--out", folder, cwd=checkout)
            cli(*words, cwd=checkout)
        elif words[0] in ("ack", "exclude"):
            demo = "replay", "replay_data/vela-2016.yaml", "--out", f"results/{number}"
            cli(*demo, cwd=checkout)
            cli(words[0], demo[-1], *words[2:], cwd=checkout)
        elif words[0] == "check":
            assert_starts([*words, *FREE_PORTS], checkout, "(?i)settings|no channel|nowhere")
        elif "pymultinest" in words or words[0] == "validate":
            continue  # They take an hour, or a library; tests/commands runs them smaller.
        else:
            cli(*words, cwd=checkout)


def assert_starts(words, folder, greeting):
    log = folder / "log"
    with (
        log.open("w") as file,
        subprocess.Popen([*COMMAND, *words], cwd=folder, stdout=file, stderr=file) as process,
    ):
        try:
            wait_for(lambda: re.search(greeting, log.read_text()) or process.poll() is not None)
        finally:
            process.terminate()
    assert re.search(greeting, log.read_text()), log.read_text()


def test_the_summary_that_the_first_page_quotes_is_that_of_a_run(real_data, tmp_path):
    _, said, _ = in_process("replay", real_data / "J1453-6413/PT0284_0611.asc", "--out", tmp_path)
    [quoted] = blocks("docs/getting-started.md", "text")
    assert [line for line in quoted.splitlines() if line not in said.splitlines()] == []


def test_the_page_on_vetoes_lists_exactly_the_reasons():
    listed = re.findall(r"(?m)^\| (.*?) \|", (ROOT / "docs/vetoes.md").read_text())[1:]
    assert sorted(listed) == sorted(veto.reason for veto in Veto if veto)


def test_the_citation_is_of_this_release():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == __version__


def test_the_reference_of_the_settings_is_current():
    assert (ROOT / "docs/settings.md").read_text() == reference(), "run `make docs`"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere_and_settings_exist(page, tmp_path):
    text, known = page.read_text(), set(keys_of(Settings))
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)$", linked.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
    sections = "|".join(Settings.model_fields)
    for key in re.findall(rf"`((?:{sections})\.[\w.]+)[`:=]", text.replace(".NAME", "")):
        assert key in known or key.endswith((".py", ".md", ".json", ".yaml"))
    for block in blocks(page, "yaml"):
        (tmp_path / "block.yaml").write_text(block)
        load(Settings, tmp_path / "block.yaml")


def test_the_manual_gives_the_present_format_of_the_store():
    text = " ".join((ROOT / "docs/operating.md").read_text().split())
    assert f"a store's format, which is now {FORMAT_VERSION}." in text
