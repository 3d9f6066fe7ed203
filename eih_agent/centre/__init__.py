"""The command centre: where hubs call, and the console."""
