"""Turn raw files of any layout into a log, as a format description says."""
