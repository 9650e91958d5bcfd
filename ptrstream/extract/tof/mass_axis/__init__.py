"""Find the mass axis, and follow its drift from spectrum to spectrum."""
