"""ZeroMQ: the public spike format, and the sockets between rigtool's own processes."""
