"""The ZeroMQ stream at both of its ends: the messages, the sockets, receiving and sending."""
