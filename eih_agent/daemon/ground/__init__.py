"""The hub's side of the ground link: roles, queries and commands."""
