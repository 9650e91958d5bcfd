"""Write one HTML file that shows how a campaign went. `page.py` is the entry."""
