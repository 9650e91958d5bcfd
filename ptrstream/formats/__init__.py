"""Read and write formats: instrument files, messages, peak lists, tables and results."""
