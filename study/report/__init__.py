"""The report: verdict, tables and figures, rebuilt from stored results."""
