"""Genotypes as users hold them: opened, filtered, cut to a region or to some people, and made a kinship."""
