"""Follow the files that an instrument is writing.

`source` runs in the daemon, and keeps the `journal` of what has been read. Everything that touches the files
runs in a child process, `reader_child`. There the `follower` takes files in the order that the `catalogue`
gives, and reads each as a `growing_file` or a `complete_file`.
"""
