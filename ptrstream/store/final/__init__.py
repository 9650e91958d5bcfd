"""The final values that ``ptrstream finalize`` stores beside the live ones."""
