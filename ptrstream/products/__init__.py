"""What is computed from windows of stored results. `windows.py` describes the shape of a product."""
