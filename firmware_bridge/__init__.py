"""The hardware side of the hub. It never imports numpy or eih_agent."""
