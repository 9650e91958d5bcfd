"""The alarm rules, and the states that alarms go through.

Start at `monitor.py`. It runs the rules in `air.py`, `instrument.py` and `station.py`. Each rule gives a
`RuleCheck`, and `states.py` decides from these when an alarm is raised or cleared.
"""
