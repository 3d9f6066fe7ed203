"""Reports in, estimates out. Nothing here reads a socket, a file or a clock."""
