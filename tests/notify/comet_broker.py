"""Comet's own broker, on loopback alone. It prints its two ports: for authors, for subscribers."""

import sys

from comet.service import broker
from twisted.application.internet import TCPServer
from twisted.internet import reactor

servers = []


def on_loopback(port, factory):
    servers.append(TCPServer(0, factory, interface="127.0.0.1"))
    return servers[-1]


if __name__ == "__main__":
    broker.TCPServer, options = on_loopback, broker.Options()
    options.parseOptions(["--local-ivo", "ivo://comet.test/broker", *sys.argv[1:]])
    broker.makeService(options).startService()
    print(*(server._port.getHost().port for server in reversed(servers)), flush=True)
    reactor.run()
