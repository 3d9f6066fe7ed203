"""One model of the hub's hardware, in virtual time or behind real sockets."""
