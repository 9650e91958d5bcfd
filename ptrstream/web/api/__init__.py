"""The JSON API that the page uses. `routes.py` lists the routes.

These modules parse parameters, call other packages and format the answers. They hold no SQL and no science.
"""
