"""Send and receive the ZeroMQ stream, and open the sockets between a network and its members."""
