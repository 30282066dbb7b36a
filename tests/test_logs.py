import logging
import threading

import pytest

from monitor.logs import StandardError, file_logger, file_messages_muted


@pytest.fixture
def logs(request):
    """One for files and a plain one, which share a handler."""
    parent = logging.getLogger(request.node.name)
    parent.addHandler(StandardError())
    return file_logger(f"{parent.name}.reader"), parent.getChild("daemon")


def test_only_what_is_said_of_a_file_is_said_once(logs, capsys):
    of_files, plain = logs
    for _ in range(2):
        of_files.warning("%s is truncated", "a.fil")
        plain.warning("a message was dropped")
    of_files.warning("%s is truncated", "b.fil")
    assert capsys.readouterr().err.splitlines() == [
        "warning: a.fil is truncated",
        "warning: a message was dropped",
        "warning: a message was dropped",
        "warning: b.fil is truncated",
    ]


def test_muting_holds_for_files_in_one_thread_and_loses_no_later_message(logs, capsys):
    of_files, plain = logs
    with file_messages_muted():
        of_files.warning("a guess")
        plain.warning("plain")
        (reader := threading.Thread(target=of_files.warning, args=("read ahead",))).start()
        reader.join()
    of_files.warning("a guess")
    said = capsys.readouterr().err.splitlines()
    assert said == ["warning: plain", "warning: read ahead", "warning: a guess"]
