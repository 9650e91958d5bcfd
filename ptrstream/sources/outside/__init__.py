"""Receive channels from other instruments, such as a GPS."""
