"""Compiling, SIMD, snapshots, threads, retries and child processes. No science is here."""
