"""The JSON API that the page uses."""
