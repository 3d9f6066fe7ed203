"""What autopilots and radios print, turned into reports.

A feed gives bytes, one reader per format turns them into readings, and `delivery` times these
and hands them to the agent.
"""
