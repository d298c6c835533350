"""Penalised paths over a screened set of terms."""
