"""The figures and HTML pages that commands write."""
