"""Find the peaks of a sum spectrum, and measure their centres, widths and shape."""
