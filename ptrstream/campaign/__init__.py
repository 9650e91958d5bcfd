"""Work on recorded data: process, survey, finalize, export and report."""
