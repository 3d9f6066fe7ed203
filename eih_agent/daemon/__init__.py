"""The shell around the controller: sockets, clock, disk and systemd."""
