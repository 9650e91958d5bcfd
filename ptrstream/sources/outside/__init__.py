"""Channels from other instruments, such as a GPS."""
