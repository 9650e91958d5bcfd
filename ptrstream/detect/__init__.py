"""Find plumes in the results. A plume is a rise of one or more ions above their backgrounds.

Start with `stage`. For each ion, `background` and `noise` describe the air without plumes, and `cusum` tests
for a rise. `inlet` groups the rising ions into plumes, and `plume_events` reports them. `gentle_rise`,
`source_rise` and `flagged_values` say which rises are no plumes.
"""
