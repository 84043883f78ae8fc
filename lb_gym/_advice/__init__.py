"""Advice for an engineer: which rule to run, how sure that is, and a page that says so."""
